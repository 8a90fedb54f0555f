//go:build netns

package agent_test

import (
	"net/netip"
	"syscall"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/test/harness"
)

// pause stops the agent for a time, and then checks that the listener of group has never been pruned.
func (r *rig) pause(t *testing.T, length time.Duration) {
	t.Helper()
	harness.Check(t, r.Signal(syscall.SIGSTOP))
	time.Sleep(length)
	harness.Check(t, r.Signal(syscall.SIGCONT))
	harness.Consistently(t, "the listener stays", 3*time.Second, func() bool { return len(r.Events()) == 1 })
	r.WaitView(anySource)
}

func TestPauseDuringALeaveCheckPrunesNoListener(t *testing.T) {
	t.Parallel()
	// In the shorter pause, the timer that ends the check is only just overdue.
	for _, length := range []time.Duration{2100 * time.Millisecond, 2300 * time.Millisecond} {
		t.Run(length.String(), func(t *testing.T) {
			t.Parallel()
			r := newRig(t, slowLeave)
			harness.Join(t, r.host, group)
			r.WaitView(anySource)
			time.Sleep(time.Second) // A repeat of the host's join would end the check early.
			r.wire.Send("fe80::200", mld.Message{Type: mld.ReportV2, Records: []mld.Record{{Type: mld.ToInclude, Group: netip.MustParseAddr(group)}}})
			r.wire.Wait(1, harness.Queries(routerAddress, group))
			r.pause(t, length)
		})
	}
}

func TestPauseBeyondTheListeningIntervalPrunesNoListener(t *testing.T) {
	t.Parallel()
	r := newRig(t, quickTimers...)
	harness.Join(t, r.host, group)
	r.WaitView(anySource)
	r.pause(t, 4*time.Second)
}
