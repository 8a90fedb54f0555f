package v2listener

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

func changeCases() []tester.Case {
	return slices.Concat(
		test(1, "RFC 3810 §6.1",
			part("INCLUDE(A) to INCLUDE(B) sends ALLOW(B-A) and BLOCK(A-B)", changes(include(a, b), include(b, c), record(wire.Allow, c), record(wire.Block, a))),
			part("EXCLUDE(A) to EXCLUDE(B) sends ALLOW(A-B) and BLOCK(B-A)", changes(exclude(a, b), exclude(b, c), record(wire.Allow, a), record(wire.Block, c))),
			part("INCLUDE(A) to EXCLUDE(B) sends TO_EX(B)", changes(include(a, b), exclude(b, c), record(wire.ToEx, b, c))),
			part("EXCLUDE(A) to INCLUDE(B) sends TO_IN(B)", changes(exclude(a, b), include(b, c), record(wire.ToIn, b, c)))),
		test(2, "RFC 3810 §6.1",
			part("An any-source join sends TO_EX({})", changes(include(), exclude(), record(wire.ToEx))),
			part("An any-source leave sends TO_IN({})", changes(exclude(), include(), record(wire.ToIn))),
			part("A join of sources sends ALLOW, and no empty BLOCK", changes(include(), include(a, b), record(wire.Allow, a, b))),
			part("A leave of sources sends BLOCK, and no empty ALLOW", changes(include(a, b), include(), record(wire.Block, a, b))),
			part("A request that changes nothing sends nothing", noChangeNoReport)),
		test(3, "RFC 3810 §6.1, §9.11",
			part("A change is sent Robustness times, within the interval of each other", retransmits),
			part("A new source joins the pending retransmission", mergesSources),
			part("A source that is taken back moves from ALLOW to BLOCK", mergesReversal),
			part("A mode change reindexes pending source changes", modeChangeReindexesSources),
			part("A source change is folded into a pending mode change", sourcesFoldIntoModeChange)),
		test(4, "RFC 3810 §4.2",
			part("INCLUDE sockets merge to their union", merges(record(wire.IsIn, a, b, c), include(a, b), include(b, c))),
			part("EXCLUDE sockets merge to their intersection", merges(record(wire.IsEx, b), exclude(a, b), exclude(b, c))),
			part("An INCLUDE socket takes its sources off the EXCLUDE list", merges(record(wire.IsEx, b), exclude(a, b, c), exclude(b, c, d), include(c, d))),
			part("When the last EXCLUDE socket leaves, the INCLUDE list returns", lastExcludeSocketLeaves),
			part("A group is left only with its last socket", lastSocketLeaves)),
	)
}

func changes(from, to tester.Filter, want ...wire.Record) func(*tester.T) {
	return func(t *tester.T) {
		listen(t, group, from)
		expectChange(t, group, t.Listen(0, group, to), want...)
	}
}

func noChangeNoReport(t *tester.T) {
	listen(t, group, include(a, b))
	since := t.Listen(0, group, include(b, a))
	t.Listen(1, group, include(a))
	t.ExpectNone("report of an unchanged state", since, repeatTime(t)+t.Tolerance, tester.About(group))
}

func retransmits(t *tester.T) {
	for n := range byte(3) { // the delay is random, so once shows little
		g := nthGroup(n)
		reports := expectChange(t, g, t.Listen(0, g, exclude()), record(wire.ToEx))
		for k := 1; k < len(reports); k++ {
			gap := reports[k].At.Sub(reports[k-1].At)
			t.Require(gap <= t.UnsolicitedV2+t.Tolerance, fmt.Sprint("a retransmission within ", t.UnsolicitedV2), gap)
		}
	}
}

// history is the reports for one group over two changes.
type history struct {
	t       *tester.T
	group   netip.Addr
	reports []tester.Heard
}

// changeTwice makes a second change while the first still awaits retransmission. It returns the
// reports, and the index of the first that shows the second change by having the given type and
// source. If the second change came too late, it tries again.
func changeTwice(t *tester.T, first, second tester.Filter, recordType uint8, source netip.Addr) (h history, merged int) {
	for n := range byte(2 * attempts) {
		g := nthGroup(n)
		since := t.Listen(0, g, first)
		t.Expect("a State Change Report", since, 0, tester.About(g))
		changed := t.Listen(0, g, second)
		h = history{t, g, t.Collect(since, changed.Sub(since)+2*repeatTime(t)+t.UnsolicitedV2+t.Tolerance, tester.About(g))}
		if indexes := h.naming(recordType, source); len(indexes) > 0 && indexes[0] < t.Robustness {
			h.require(h.reports[indexes[0]].At.Before(changed.Add(t.Tolerance)), "the second change reported at once")
			return h, indexes[0]
		}
	}
	h.require(false, "the second change merged into the retransmissions of the first")
	return h, 0
}

// naming returns the indexes of the reports that have a source in a record of a type.
func (h history) naming(recordType uint8, source netip.Addr) (indexes []int) {
	for n, report := range h.reports {
		if slices.ContainsFunc(recordsFor(h.group, report), func(r wire.Record) bool {
			return r.Type == recordType && slices.Contains(r.Sources, source)
		}) {
			indexes = append(indexes, n)
		}
	}
	return indexes
}

func (h history) require(ok bool, expected string) {
	h.t.Require(ok, expected, timeline(h.reports[0].At, h.reports))
}

func mergesSources(t *tester.T) {
	h, merged := changeTwice(t, include(a), include(a, b), wire.Allow, b)
	requireRecords(t, h.group, h.reports[merged], record(wire.Allow, a, b))
	for _, source := range []netip.Addr{a, b} {
		h.require(len(h.naming(wire.Allow, source)) == t.Robustness, fmt.Sprintf("%v allowed %d times", source, t.Robustness))
	}
}

func mergesReversal(t *tester.T) {
	h, merged := changeTwice(t, include(a, b), include(a), wire.Block, b)
	requireRecords(t, h.group, h.reports[merged], record(wire.Allow, a), record(wire.Block, b))
	h.require(len(h.naming(wire.Block, b)) == t.Robustness, fmt.Sprintf("%v blocked %d times", b, t.Robustness))
	h.require(len(h.naming(wire.Allow, b)) == merged, "no ALLOW of a source after its BLOCK")
}

func modeChangeReindexesSources(t *tester.T) {
	h, merged := changeTwice(t, include(a), exclude(b), wire.ToEx, b)
	h.require(len(h.naming(wire.ToEx, b)) == t.Robustness, fmt.Sprintf("TO_EX %d times", t.Robustness))
	for _, report := range h.reports[merged : merged+t.Robustness] {
		requireRecords(t, h.group, report, record(wire.ToEx, b))
	}
}

func sourcesFoldIntoModeChange(t *tester.T) {
	h, merged := changeTwice(t, exclude(), exclude(a), wire.ToEx, a)
	for _, report := range h.reports[merged:min(t.Robustness, len(h.reports))] {
		requireRecords(t, h.group, report, record(wire.ToEx, a))
	}
	// The RFC leaves open whether a TO_EX counts as one of the source's transmissions.
	h.require(len(h.naming(wire.ToEx, a))+len(h.naming(wire.Block, a)) >= t.Robustness,
		fmt.Sprintf("%v excluded at least %d times", a, t.Robustness))
}

func merges(want wire.Record, filters ...tester.Filter) func(*tester.T) {
	return func(t *tester.T) {
		listen(t, group, filters...)
		expectAnswer(t, group, query(t, wire.General, short), want)
	}
}

func lastExcludeSocketLeaves(t *tester.T) {
	listen(t, group, exclude(), include(a, b))
	expectChange(t, group, t.Listen(0, group, include()), record(wire.ToIn, a, b))
}

func lastSocketLeaves(t *tester.T) {
	listen(t, group, exclude(), exclude())
	t.ExpectNone("report while a socket listens", t.Listen(0, group, include()), repeatTime(t)+t.Tolerance, tester.About(group))
	expectChange(t, group, t.Listen(1, group, include()), record(wire.ToIn))
}
