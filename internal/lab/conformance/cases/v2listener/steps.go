package v2listener

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

var (
	group    = nthGroup(0)
	ssmGroup = netip.MustParseAddr("ff3e::8000:1")

	a, b, c, d = tester.Source(1), tester.Source(2), tester.Source(3), tester.Source(4)
)

// The Maximum Response Delays that the tester asks for. They do not depend on the device's timers.
const (
	short   = time.Second
	long    = 4 * time.Second
	longest = 30 * time.Second
)

// attempts is how often a step is tried when the device's random delay may run out in the middle of it.
const attempts = 4

func nthGroup(n byte) netip.Addr { return netip.AddrFrom16([16]byte{0xff, 0x1e, 13: 2, 14: 1, 15: n}) }

func include(sources ...netip.Addr) tester.Filter { return tester.Filter{Sources: sources} }

func exclude(sources ...netip.Addr) tester.Filter {
	return tester.Filter{Exclude: true, Sources: sources}
}

// record leaves the group to the step that expects it.
func record(recordType uint8, sources ...netip.Addr) wire.Record {
	return wire.Record{Type: recordType, Sources: sources}
}

func query(t *tester.T, about netip.Addr, delay time.Duration, sources ...netip.Addr) wire.Message {
	q := wire.NewQueryV2(tester.Lower, about, delay, sources...)
	q.QRV, q.QQIC = uint8(t.Robustness), uint8(t.QueryInterval/time.Second)
	return q
}

// repeatTime bounds the retransmissions of one State Change Report.
func repeatTime(t *tester.T) time.Duration { return time.Duration(t.Robustness-1) * t.UnsolicitedV2 }

// settle waits until the changes so far have been reported in full.
func settle(t *tester.T) { t.Wait(repeatTime(t) + 2*t.Tolerance) }

// listen gives each filter a socket of its own, from 0 on, and lets the device settle.
func listen(t *tester.T, g netip.Addr, filters ...tester.Filter) {
	for socket, filter := range filters {
		t.Listen(socket, g, filter)
	}
	settle(t)
}

func recordsFor(g netip.Addr, reports ...tester.Heard) (records []wire.Record) {
	for _, report := range reports {
		for _, r := range report.Records {
			if r.Group == g {
				records = append(records, r)
			}
		}
	}
	return records
}

// holds reports whether the records are the wanted ones, in any order.
func holds(records []wire.Record, want ...wire.Record) bool {
	for _, w := range want {
		if !slices.ContainsFunc(records, func(r wire.Record) bool { return r.Type == w.Type && tester.SameSet(r.Sources, w.Sources) }) {
			return false
		}
	}
	return len(records) == len(want)
}

func requireRecords(t *tester.T, g netip.Addr, report tester.Heard, want ...wire.Record) {
	want = slices.Clone(want)
	for n := range want {
		want[n].Group = g
	}
	t.Require(holds(recordsFor(g, report), want...), fmt.Sprint("a report of ", want), report.Message)
}

// expectChange requires a State Change Report at once, and Robustness copies of it in all.
func expectChange(t *tester.T, g netip.Addr, since time.Time, want ...wire.Record) []tester.Heard {
	first := t.Expect("a State Change Report", since, 0, tester.About(g))
	requireRecords(t, g, first, want...)
	// One interval more would show a copy too many.
	reports := t.ExpectCount("State Change Report", t.Robustness, first.At, repeatTime(t)+t.UnsolicitedV2, tester.About(g))
	for _, report := range reports {
		requireRecords(t, g, report, want...)
	}
	return reports
}

// expectAnswer sends a query, and requires one report in time, of the one record.
func expectAnswer(t *tester.T, g netip.Addr, q wire.Message, want wire.Record) tester.Heard {
	report := t.ExpectCount(fmt.Sprint("answer for ", g), 1, t.Send(q), q.Delay(), tester.About(g))[0]
	requireRecords(t, g, report, want)
	return report
}

func expectNoAnswer(t *tester.T, g netip.Addr, q wire.Message) {
	t.ExpectNone(fmt.Sprint("answer for ", g), t.Send(q), q.Delay()+t.Tolerance, tester.About(g))
}

// timeline renders reports with their times.
func timeline(since time.Time, reports []tester.Heard) string {
	text := fmt.Sprint(len(reports), " reports")
	for _, report := range reports {
		text += fmt.Sprintf("; %v after %v", report.Message, report.At.Sub(since).Round(time.Millisecond))
	}
	return text
}
