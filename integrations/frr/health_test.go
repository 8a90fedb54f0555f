package frr

import (
	"testing"
	"time"
)

func TestHealth(t *testing.T) {
	connected := Status{AgentConnected: true, Pim6dConnected: true, Counts: Counts{Pending: 1}}
	troubled := connected
	troubled.Problems = []string{NoPIM}
	for name, test := range map[string]struct {
		status      Status
		age         time.Duration
		live, ready bool
	}{
		"busy":          {connected, 0, true, true},
		"no agent yet":  {Status{Pim6dConnected: true}, 0, true, false},
		"no pim6d yet":  {Status{AgentConnected: true}, 0, true, false},
		"a problem":     {troubled, 0, true, false},
		"pim6d is slow": {connected, 30 * time.Second, true, false},
		"stuck":         {connected, 3 * time.Minute, false, false},
	} {
		feed := New(Options{})
		feed.published.Store(&publication{test.status, time.Now().Add(-test.age)})
		if live, ready := feed.Live(t.Context()), feed.Ready(t.Context()); (live == nil) != test.live || (ready == nil) != test.ready {
			t.Errorf("%s: Live gave %v, and Ready %v", name, live, ready)
		}
	}
}
