package explain

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/cause"
	"github.com/mld-agent/mld-agent/internal/linux/probe"
	"github.com/mld-agent/mld-agent/internal/mroute"
)

// fakeSystem holds states that a real kernel is in only for a moment, or only after an error.
type fakeSystem struct {
	table []mroute.KernelEntry
	now   counters
}

func (fakeSystem) link(int) link                            { return link{name: "eth", deviceMTU: 1500, mtu: 1500, routes: true} }
func (s fakeSystem) entries() ([]mroute.KernelEntry, error) { return s.table, nil }
func (s fakeSystem) counters(int) counters                  { return s.now }
func (fakeSystem) lacksRule(string, uint32) bool            { return false }

func TestVerdictsInTheAgentsOwnTable(t *testing.T) {
	const in, out, otherTable = 1, 2, 10
	source := netip.MustParseAddr("2001:db8::a")
	entry := func(table uint32, outgoing ...int) (e mroute.KernelEntry) {
		e.Table, e.Source, e.Incoming, e.Outgoing = table, source, in, outgoing
		return e
	}
	for name, test := range map[string]struct {
		system         fakeSystem
		routed, leaves bool
		cause          cause.Code
		words          string
	}{
		"the kernel's entry lacks the output": {
			system: fakeSystem{table: []mroute.KernelEntry{entry(otherTable, out), entry(mroute.DefaultTable)}},
			routed: true, cause: cause.NotForwarded, words: "does not send it to lan0",
		},
		"only another table has an entry": {
			system: fakeSystem{table: []mroute.KernelEntry{entry(otherTable)}}, cause: cause.Firewall, words: "no entry",
		},
		"the driver may have dropped other traffic": {
			system: fakeSystem{now: counters{sent: 5, dropped: 9}}, routed: true, leaves: true, cause: cause.Delivered, words: "dropped 9",
		},
	} {
		t.Run(name, func(t *testing.T) {
			tally := &probe.Tally{Packets: 5, HopLimit: 9, Sizes: map[int]int{100: 5}, Last: time.Now()}
			traffic := probe.Traffic{{Ifindex: in}: tally}
			if test.leaves {
				traffic[probe.Place{Ifindex: out, Outgoing: true}] = tally
			}
			j := judge{system: test.system, seen: map[netip.Addr]probe.Traffic{source: traffic}, forwards: true, table: mroute.DefaultTable}
			path := Path{Finding: Finding{Interface: "lan0", Source: source}, Ifindex: out, Arrival: in, Routed: test.routed}
			if err := j.follow(&path); err != nil || path.Cause != test.cause || !strings.Contains(path.Detail, test.words) {
				t.Errorf("the finding is %+v with error %v, want %v and %q", path.Problem, err, test.cause, test.words)
			}
		})
	}
}
