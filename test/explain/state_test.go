//go:build netns

package explain_test

import (
	"fmt"
	"net/netip"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/explain"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/internal/linux/probe"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/test/harness"
)

// These causes need no multicast routing in the kernel.
const off = "--forwarding=off"

func TestInterfaceDown(t *testing.T) {
	r := newRig(t).router(off)
	r.join(r.lan0, group)
	r.send(r.wan.host, sourceA, group)
	harness.Check(t, r.lan0.near.SetDown())
	r.WaitState("lan0", client.StateDown, "")
	r.want(group, onLan0("interface_down"))
	r.want(group+"%lan1", []string{"lan1 " + sourceA + " no_listener"})
	r.connect("dmz0")
	r.want(group+" -i dmz0,lam0", []string{"dmz0 * interface_down", "lam0 * interface_down"}, "add --interface dmz0", "no interface lam0")
}

func TestNoListener(t *testing.T) {
	r := newRig(t).router(off)
	r.want(group, []string{"lan0 * no_listener", "lan1 * no_listener", "wan0 * no_listener"})
	if text, _, _ := r.explain(group); strings.Count(text, "FAIL") != 1 || !strings.Contains(text, "lan0, lan1, wan0 are up") {
		t.Errorf("with no listener anywhere, explain prints\n%s", text)
	}
	r.send(r.wan.host, sourceA, group)
	r.want(group, append(onLan0("no_listener"), "lan1 "+sourceA+" no_listener"))
}

func TestSourceExcluded(t *testing.T) {
	r := newRig(t).router(off)
	r.join(r.lan0, group, sourceA)
	r.WaitInterface("lan0", "the block", func(i *mldv1.Interface) bool { return i.GetSources() == 1 })
	r.send(r.wan.host, sourceA, group)
	harness.Eventually(t, "the block to hold", func() bool { return strings.Contains(r.CLI("show", "groups", "--json"), `"forward":false`) })
	r.want(sourceA+" "+group, onLan0("source_excluded"))
}

func TestRefusedJoins(t *testing.T) {
	for name, test := range map[string]struct{ key, group, cause, words string }{
		"deny":     {`deny: [{groups: ["ff1e::/16"]}]`, group, "policy", "allow or deny"},
		"SSM":      {"max-groups: 100", ssmGroup, "policy", "the join of fe80::100"},
		"boundary": {"scope-boundary: site", "ff15::1", "scope", "scope-boundary"},
		"limit":    {"max-groups: 1", group, "limit", "raise max-groups on lan0"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.router(off, harness.WriteConfig(t, "interfaces:\n  - name: lan0\n    "+test.key+"\n").Flag())
			harness.Join(t, r.lan0.host, "ff05::99") // fills a table of one
			harness.Eventually(t, "a group", func() bool { return r.Interfaces("lan0")[0].GetGroups() > 0 })
			harness.Join(t, r.lan0.host, test.group)
			r.send(r.wan.host, sourceA, test.group)
			harness.Eventually(t, "the refusal", func() bool {
				history, err := r.Client().API().GetHistory(t.Context(), &mldv1.GetHistoryRequest{GroupPrefixes: []string{test.group}})
				return err == nil && len(history.GetEvents()) > 0
			})
			r.want(test.group, onLan0(test.cause), test.words)
		})
	}
}

func TestScopeOfGroupAndSource(t *testing.T) {
	r := newRig(t).router(off)
	r.join(r.lan0, "ff12::1")
	r.join(r.lan0, group)
	r.send(r.wan.host, sourceA, "ff12::1")
	r.send(r.wan.host, "fe80::100", group)
	r.want("ff12::1", onLan0("scope"), "wider scope")
	r.want(group, []string{"lan0 fe80::100 scope"}, "link-local")
}

func TestNotArriving(t *testing.T) {
	r := newRig(t).router(off)
	harness.JoinSources(t, r.lan0.host, ssmGroup, sourceA)
	r.waitJoined(r.lan0, ssmGroup)
	r.send(r.wan.host, sourceA, group)
	r.want(ssmGroup, onLan0("not_arriving"))
}

func TestDroppedReportIsMentioned(t *testing.T) {
	r := newRig(t).router(off)
	harness.TapMLD(t, r.lan0.host).Send("2001:db8::100", harness.Report(mld.ToExclude, group))
	r.WaitLog("source_not_link_local")
	r.want(group+" -i lan0", []string{"lan0 * no_listener"}, "from 2001:db8::100 was dropped")
}

func TestUpstreamIsSilentOrDown(t *testing.T) {
	r := newRig(t).start(off, "--upstream=wan0", "--interface=lan*", "--query-interval=1s")
	r.join(r.lan0, group)
	r.WaitInterface("wan0", "a problem", func(i *mldv1.Interface) bool { return len(i.GetProblems()) > 0 })
	r.want(group, []string{"lan0 * not_arriving"}, "on wan0, no query has come", "join-repeat-interval")
	harness.Check(t, r.wan.near.SetDown())
	r.WaitState("wan0", client.StateDown, "")
	r.want(group, []string{"lan0 * interface_down"}, "wan0 is down")
}

func TestMLDIsNotTakenForTheStream(t *testing.T) {
	r := newRig(t).router(off)
	r.join(r.lan0, group)
	tap, done := harness.TapMLD(t, r.lan0.host), make(chan struct{})
	go func() {
		defer close(done)
		r.want(group, []string{"lan0 * not_arriving"})
	}()
	harness.Eventually(t, "the answer", func() bool {
		tap.Send("fe80::100", mld.Message{Type: mld.ReportV1, Group: netip.MustParseAddr(group)})
		select {
		case <-done:
			return true
		default:
			return false
		}
	})
}

func TestBridgeHoldsTheStreamBack(t *testing.T) {
	r := newRig(t)
	port := r.connect("port0")
	r.run("ip link add br0 type bridge && ip link set port0 master br0 && ip link set br0 up")
	r.router(off, "--interface=br0")
	r.join(r.lan0, group)
	r.run("bridge link set dev port0 state 0")
	r.send(port.host, sourceA, group)
	r.want(group, onLan0("not_arriving"), "port port0", "br0")
}

func TestNobodyForwardsAndAFloodHidesNoSource(t *testing.T) {
	r := newRig(t).router(off)
	r.join(r.lan0, group)
	r.send(r.wan.host, sourceA, group)
	r.send(r.wan.host, sourceB, group, func(s *netlab.Stream) { s.Interval, s.Count = 0, 1_000_000 })
	r.want(group, append(onLan0("not_forwarded"), "lan0 "+sourceB+" not_forwarded"), "--forwarding kernel")
}

func TestSourcesAndFindingsAreCapped(t *testing.T) {
	r := newRig(t)
	const lans = explain.MaxFindings/probe.MaxSources + 1
	for n := 2; n < lans; n++ {
		r.connect(fmt.Sprint("lan", n))
	}
	r.router(off)
	for n := range probe.MaxSources + 1 {
		r.send(r.wan.host, fmt.Sprintf("2001:db8::1:%x", n), group, func(s *netlab.Stream) { s.Interval = 500 * time.Millisecond })
	}
	for args, want := range map[string]struct{ findings, notices int }{
		"lan0": {probe.MaxSources, 1}, "lan*": {explain.MaxFindings, 2}, "2001:db8::1:40": {lans, 0},
	} {
		stdout, stderr, _ := r.explain(group, args, "--json")
		if findings := strings.Count(stdout, `"cause"`); findings != want.findings || strings.Count(stderr, "only the first") != want.notices {
			t.Errorf("explain %s gives %d findings and says %q, want %+v", args, findings, stderr, want)
		}
	}
}

func TestCallsAreLimitedAndLeaveNoSocket(t *testing.T) {
	r := newRig(t).router(off)
	sockets := func() int {
		table, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/packet", r.Pid()))
		harness.Check(t, err)
		return strings.Count(string(table), "\n")
	}
	r.WaitState("lan1", client.StateUp, "")
	r.WaitState("wan0", client.StateUp, "")
	const limit = 8
	before, api := sockets(), r.Client().API()
	var calls sync.WaitGroup
	for range limit {
		calls.Go(func() {
			if _, err := api.Explain(t.Context(), &mldv1.ExplainRequest{Group: group}); err != nil {
				t.Error(err)
			}
		})
	}
	harness.Eventually(t, "a socket for each call", func() bool { return sockets() == before+limit })
	if _, err := api.Explain(t.Context(), &mldv1.ExplainRequest{Group: group}); status.Code(err) != codes.ResourceExhausted {
		t.Errorf("a call past the limit gives %v", err)
	}
	calls.Wait()
	if after := sockets(); after != before {
		t.Errorf("%d packet sockets are left over", after-before)
	}
}

func TestBadInput(t *testing.T) {
	r := newRig(t).router(off)
	for _, args := range []string{"", "239.1.1.1", sourceA, "ff1e::/16", group + " " + ssmGroup, group + " ::", group + " 2001:db8::/64"} {
		if _, stderr, status := r.explain(strings.Fields(args)...); status != 2 || !strings.Contains(stderr, "give the address") && !strings.Contains(stderr, "IPv4") {
			t.Errorf("explain %s exits with %d and says %q", args, status, stderr)
		}
	}
	for _, request := range []*mldv1.ExplainRequest{
		{}, {Group: sourceA}, {Group: group, Source: group}, {Group: group, Source: "x"}, {Group: group, Interfaces: []string{"["}},
	} {
		if _, err := r.Client().API().Explain(t.Context(), request); status.Code(err) != codes.InvalidArgument {
			t.Errorf("Explain(%v) gives %v", request, err)
		}
	}
}
