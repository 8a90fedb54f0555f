//go:build netns

package agent_test

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/test/harness"
)

func TestReloadWithdrawsWhatThePolicyNowForbids(t *testing.T) {
	t.Parallel()
	file, other := harness.WriteConfig(t, ""), entry("*", otherGroup)
	r := newRig(t, file.Flag())
	harness.Join(t, r.host, group)
	r.WaitView(anySource)
	harness.Join(t, r.host, otherGroup)
	r.WaitView(anySource, other)

	file.Reload(r.Agent, "defaults: {deny: [{groups: ["+group+"]}]}")
	r.WaitEvents("+ "+anySource, "+ "+other, "- "+anySource+": policy")
	file.Reload(r.Agent, "")
	r.WaitEvents("+ "+anySource, "+ "+other, "- "+anySource+": policy", "+ "+anySource)
}

func TestRefusedReloadChangesNothing(t *testing.T) {
	t.Parallel()
	const denyAll = "defaults: {deny: [{groups: [ff00::/8]}]}\n"
	file := harness.WriteConfig(t, "")
	r := newRig(t, file.Flag())
	harness.Join(t, r.host, group)
	r.WaitView(anySource)
	for fault, cause := range map[string]string{
		"interfaces: [{name: lan1, version: 3}]": ":2: version is 3",
		"forwarding: {max-routes: 5}":            "forwarding.max-routes cannot change",
		"log: [":                                 "not valid YAML",
	} {
		if file.Hangup(r.Agent, denyAll+fault) {
			t.Errorf("the agent took %q", fault)
		}
		r.WaitLog(cause)
	}
	harness.Join(t, r.host, otherGroup)
	r.WaitEvents("+ "+anySource, "+ "+entry("*", otherGroup))
}

func TestReloadAddsAndRemovesAnInterfaceAndSparesTheOther(t *testing.T) {
	t.Parallel()
	const (
		onlyLAN0 = "interfaces:\n- {name: lan0, startup-query-count: 1}\n"
		onLAN1   = "lan1 (*, " + otherGroup + ")"
	)
	file, queries := harness.WriteConfig(t, onlyLAN0), harness.Queries(routerAddress, "")
	r := newRig(t, file.Flag())
	_, host1 := cable(t, r.lan0.Namespace, "lan1", routerAddress)
	harness.Join(t, host1, otherGroup)
	harness.Join(t, r.host, group)
	r.WaitView(anySource)
	r.wire.Wait(1, queries)

	file.Reload(r.Agent, onlyLAN0+"- lan1\n- lan2\n")
	r.WaitView(anySource, onLAN1)
	r.WaitLog("no such interface yet")
	file.Reload(r.Agent, onlyLAN0)
	r.WaitEvents("+ "+anySource, "+ "+onLAN1, "- "+onLAN1+": policy")
	if list := r.Interfaces(); len(list) != 1 {
		t.Errorf("the agent has %v, want lan0 alone", list)
	}
	harness.Consistently(t, "lan0 hears no second query", 500*time.Millisecond, func() bool { return len(r.wire.Heard(queries)) == 1 })
}

func TestHangupWithoutAFileIsHarmless(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	harness.Check(t, r.Signal(syscall.SIGHUP))
	r.WaitLog("started without --config")
	r.WaitQuerier("lan0", routerAddress)
}

// The file is a pipe, which holds the agent at the very start.
func TestHangupDuringStartIsActedOn(t *testing.T) {
	t.Parallel()
	file, pipePath := harness.WriteConfig(t, "interfaces: [lan1]"), filepath.Join(t.TempDir(), "pipe")
	harness.Check(t, syscall.Mkfifo(pipePath, 0o600))
	socket := harness.SocketPath(t)
	p := run(t, socket, "--forwarding=off", "--config", pipePath)
	var pipe *os.File
	harness.Eventually(t, "the agent to open its file", func() bool {
		pipe, _ = os.OpenFile(pipePath, os.O_WRONLY|syscall.O_NONBLOCK, 0) // fails until there is a reader
		return pipe != nil
	})
	harness.Check(t, os.Rename(file.Path, pipePath))
	harness.Check(t, p.Signal(syscall.SIGHUP))
	_, err := pipe.WriteString("interfaces: [lan0]")
	harness.Check(t, err)
	harness.Check(t, pipe.Close())
	p.WaitLog("reloaded")
	p.WaitLog("lan1")
	p.Stop()
}
