//go:build guest

package forwarding_test

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/mld-agent/mld-agent/test/harness"
)

func TestUnprivilegedUserForwardsAndSharesItsSocket(t *testing.T) {
	t.Parallel()
	const agentUser, operators, someoneElse, capabilities = 4001, 4002, 4003, "-all,+net_raw,+net_admin"
	r := &rig{t: t, ns: harness.Namespace(t)}
	r.wan, r.lan0, r.lan1 = r.connect("wan0"), r.connect("lan0"), r.connect("lan1")
	harness.Check(t, r.wan.near.SetRoute(sourcePrefix, netip.Addr{}))

	// The checkout may be closed to other users, so they run a copy.
	socket := harness.SocketPath(t)
	home := filepath.Dir(socket)
	binary := filepath.Join(home, "mld-agent")
	program, err := os.ReadFile(harness.Binary(t))
	harness.Check(t, err)
	syscall.ForkLock.RLock() // a child that inherited the open file would make it busy
	err = os.WriteFile(binary, program, 0o755)
	syscall.ForkLock.RUnlock()
	harness.Check(t, err)
	harness.Check(t, os.Chown(home, agentUser, agentUser))
	harness.Check(t, os.Chmod(home, 0o755))
	as := func(user, group int, args ...string) *harness.Process {
		identity := strings.Fields(fmt.Sprintf("--reuid=%d --regid=%[1]d --groups=%d --no-new-privs", user, group))
		return harness.Start(t, r.ns, "setpriv", slices.Concat(identity, args, []string{"--socket", socket})...)
	}
	run := []string{
		"--bounding-set=" + capabilities, "--inh-caps=" + capabilities, "--ambient-caps=" + capabilities,
		binary, "run", "--interface=wan0", "--interface=lan*", "--socket-group=" + fmt.Sprint(operators),
	}
	harness.WantFailure(t, as(agentUser, agentUser, run...), 1, "must be a member")
	agent := as(agentUser, operators, run...)
	agent.WaitLog("ready")
	r.Agent = &harness.Agent{Process: agent, Socket: socket}

	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", agent.Pid()))
	harness.Check(t, err)
	for _, want := range []string{"Uid:\t4001\t4001\t4001\t4001", "CapEff:\t0000000000003000", "CapBnd:\t0000000000003000"} {
		if !strings.Contains(string(status), want) {
			t.Errorf("the agent's status lacks %q:\n%s", want, status)
		}
	}

	watch := as(someoneElse, operators, binary, "watch")
	harness.Join(t, r.lan0.host, group)
	watch.WaitLog("+ " + joined("lan0"))
	r.wantDelivery(r.wan, sourceA, group, hosts(r.lan0), hosts(r.lan1))
	harness.WantFailure(t, as(someoneElse, someoneElse, binary, "show", "groups"), 1, "permission denied")
	agent.Stop()
	if rows := r.kernelRows("ip6_mr_cache"); rows != 0 {
		t.Errorf("%d entries outlast the agent", rows)
	}
}
