package v2listener

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

// What fits in a report on Ethernet, after the IPv6 and Hop-by-Hop headers.
const (
	maxReportLength = 1500 - 40 - 8
	maxRecords      = (maxReportLength - 8) / 20
	maxSources      = (maxReportLength - 8 - 20) / 16
)

func packetCases() []tester.Case {
	return slices.Concat(
		test(9, "RFC 3810 §5, §5.2",
			part("A State Change Report is well formed", changeFormat),
			part("A Current State Report is well formed", answerFormat)),
		test(10, "RFC 3810 §5.2.15, §6.3",
			part("Many groups are packed into few reports", packsGroups),
			part("A long INCLUDE list is split over reports", splitsIncludeList),
			part("A long EXCLUDE list is cut to one report, the same each time", cutsExcludeList)),
		test(11, "RFC 3810 §5.1.2, §5.1.14, §6.2, §8.1",
			part("A query with a bad checksum is dropped", drops(func(m *wire.Message) { m.BadChecksum = true })),
			part("A query from a global address is dropped", drops(func(m *wire.Message) { m.Source = d })),
			part("A query from the unspecified address is dropped", drops(func(m *wire.Message) { m.Source = netip.IPv6Unspecified() })),
			part("A query with a hop limit above 1 is dropped", drops(func(m *wire.Message) { m.HopLimit = 2 })),
			part("A query without Router Alert is dropped", drops(func(m *wire.Message) { m.RouterAlert = false })),
			part("A query of 26 octets is dropped", drops(func(m *wire.Message) { m.Length = 26 })),
			part("A query with fewer sources than it counts is dropped", dropsCutSourceList)),
		test(12, "RFC 3810 §5.1.1, §5.1.4, §5.1.6, §5.1.7, §5.1.12, §5.1.15",
			part("Extra octets in a query are ignored", accepts(func(m *wire.Message) { m.Trailer = append(b.AsSlice(), 1, 2, 3) })),
			part("The code and reserved fields of a query are ignored", accepts(func(m *wire.Message) { m.Code, m.Reserved, m.Flags = 100, 30, 15 })),
			part("The S flag does not stop an answer", accepts(func(m *wire.Message) { m.Suppress = true })),
			part("A specific query sent to all nodes is answered", accepts(func(m *wire.Message) { m.Destination = wire.AllNodes })),
			part("A query sent to the device's own address is answered", acceptsUnicastQuery)),
		test(13, "RFC 3810 §6",
			part("The all-nodes address is never reported", neverReports(wire.AllNodes)),
			part("A group of scope 0 is never reported", neverReports(netip.MustParseAddr("ff10::2:1"))),
			part("A group of scope 1 is never reported", neverReports(netip.MustParseAddr("ff11::2:1"))),
			part("Any other link-scope group is reported", reportsLinkScope)),
	)
}

func checkFormat(t *tester.T, m tester.Heard) {
	t.CheckHeader(m)
	t.Require(m.Destination == wire.AllV2Routers, "a report sent to ff02::16", m.Destination)
	t.Require(m.ResponseCode == 0, "a reserved field of 0", m.ResponseCode)
	t.Require(len(m.Trailer) == 0, "no octets past the last record", len(m.Trailer))
	t.Require(m.Length <= maxReportLength, "a report that fits the MTU", fmt.Sprint(m.Length, " octets"))
	for _, r := range m.Records {
		t.Require(len(r.Aux) == 0, "no auxiliary data", fmt.Sprint(len(r.Aux), " octets"))
	}
}

func changeFormat(t *tester.T) {
	for _, report := range expectChange(t, group, t.Listen(0, group, include(a, b)), record(wire.Allow, a, b)) {
		checkFormat(t, report)
	}
}

func answerFormat(t *tester.T) {
	listen(t, group, exclude(a))
	checkFormat(t, expectAnswer(t, group, query(t, wire.General, short), record(wire.IsEx, a)))
	checkFormat(t, expectAnswer(t, group, query(t, group, short), record(wire.IsEx, a)))
}

func packsGroups(t *tester.T) {
	const count = maxRecords + maxRecords/2
	var groups []netip.Addr
	for n := range byte(count) {
		groups = append(groups, nthGroup(n))
		t.Listen(0, nthGroup(n), exclude())
	}
	settle(t)
	reports := t.Collect(t.Send(query(t, wire.General, short)), short+t.Tolerance, func(m wire.Message) bool {
		return slices.ContainsFunc(m.Records, func(r wire.Record) bool { return slices.Contains(groups, r.Group) })
	})
	for _, g := range groups {
		records := recordsFor(g, reports...)
		t.Require(holds(records, record(wire.IsEx)), fmt.Sprintf("one IS_EX({}) for %v", g), records)
	}
	t.Require(len(reports) == 2, fmt.Sprintf("%d groups in 2 reports", count), len(reports))
	for _, report := range reports {
		checkFormat(t, report)
	}
}

// tooManySources returns more than one report holds, and no more than two Linux sockets do.
func tooManySources() (sources []netip.Addr) {
	for n := range 120 {
		sources = append(sources, tester.Source(n+1))
	}
	return sources
}

func splitsIncludeList(t *tester.T) {
	sources := tooManySources()
	listen(t, group, include(sources[:60]...), include(sources[60:]...))
	var reported []netip.Addr
	for _, report := range t.Collect(t.Send(query(t, wire.General, short)), short+t.Tolerance, tester.About(group)) {
		checkFormat(t, report)
		records := recordsFor(group, report)
		t.Require(len(records) == 1 && records[0].Type == wire.IsIn, "one IS_IN in each report", report.Message)
		reported = append(reported, records[0].Sources...)
	}
	t.Require(tester.SameSet(reported, sources), fmt.Sprintf("each of %d sources once", len(sources)), wire.List(reported))
}

func cutsExcludeList(t *tester.T) {
	sources := tooManySources()
	first := t.Expect("a State Change Report", t.Listen(0, group, exclude(sources...)), 0, tester.ReportV2For(group))
	checkFormat(t, first)
	kept := slices.DeleteFunc(sources, func(s netip.Addr) bool { return !slices.Contains(recordsFor(group, first)[0].Sources, s) })
	t.Require(len(kept) == maxSources, fmt.Sprintf("the %d sources that fit", maxSources), first.Message)
	expectChange(t, group, first.At, record(wire.ToEx, kept...))
	expectAnswer(t, group, query(t, wire.General, short), record(wire.IsEx, kept...))
}

func drops(spoil func(*wire.Message)) func(*tester.T) {
	return func(t *tester.T) {
		listen(t, group, exclude())
		for _, about := range []netip.Addr{wire.General, group} {
			q := query(t, about, short)
			spoil(&q)
			expectNoAnswer(t, group, q)
		}
		expectAnswer(t, group, query(t, group, short), record(wire.IsEx)) // the silence was not deafness
	}
}

func dropsCutSourceList(t *tester.T) {
	listen(t, group, include(a, b))
	q := query(t, group, short, a, b)
	q.Length = 28 + 16
	expectNoAnswer(t, group, q)
	expectAnswer(t, group, query(t, group, short, a, b), record(wire.IsIn, a, b))
}

func accepts(unusual func(*wire.Message)) func(*tester.T) {
	return func(t *tester.T) {
		listen(t, group, include(a, b))
		q := query(t, group, short, a)
		unusual(&q)
		expectAnswer(t, group, q, record(wire.IsIn, a))
	}
}

func acceptsUnicastQuery(t *tester.T) {
	accepts(func(m *wire.Message) { m.Destination = t.Device })(t)
}

func neverReports(g netip.Addr) func(*tester.T) {
	return func(t *tester.T) {
		t.Listen(0, group, exclude())
		listen(t, g, exclude())
		specific := query(t, g, short)
		specific.Destination = wire.AllNodes
		expectNoAnswer(t, g, specific)
		expectAnswer(t, group, query(t, wire.General, short), record(wire.IsEx))
		listen(t, g, include())
		t.ExpectNone(fmt.Sprint("report for ", g), t.Began, time.Since(t.Began), tester.About(g))
	}
}

func reportsLinkScope(t *tester.T) {
	g := netip.MustParseAddr("ff02::2:1")
	expectChange(t, g, t.Listen(0, g, exclude()), record(wire.ToEx))
	expectAnswer(t, g, query(t, wire.General, short), record(wire.IsEx))
}
