package v2router

import (
	"fmt"
	"slices"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

// A row is one row of the tables in RFC 3810 §7.4. Its start and its record are
// chosen so that every set in the row's formulas has one member.
type row struct {
	record uint8
	// The states at three times: just after the record; after the queries have gone unanswered; and
	// after the timers of the starting state have run out, while those that the record set still
	// run.
	next, checked, late tester.State
	askedSources        set
	asksGroup           bool
}

var (
	included, includeRecord = include(a, b), set{b, c}
	excluded, excludeRecord = exclude(set{a, b}, set{c, d}), set{b, d, e}
)

func tableCases() []tester.Case {
	inInclude := func(title string, r row) tester.Case {
		return r.part("INCLUDE(A) hears "+title, included, includeRecord)
	}
	inExclude := func(title string, r row) tester.Case {
		return r.part("EXCLUDE(X,Y) hears "+title, excluded, excludeRecord)
	}
	merged := exclude(set{a, b, d, e}, set{c})
	return slices.Concat(
		test(1, "RFC 3810 §7.4.1",
			inInclude("IS_IN(B)", row{record: wire.IsIn, next: include(a, b, c), checked: include(a, b, c), late: include(b, c)}),
			inInclude("IS_EX(B)", row{record: wire.IsEx, next: exclude(set{b}, set{c}), checked: exclude(set{b}, set{c}), late: exclude(nil, set{b, c})}),
			inExclude("IS_IN(A)", row{record: wire.IsIn, next: merged, checked: merged, late: include(b, d, e)}),
			inExclude("IS_EX(A)", row{
				record: wire.IsEx, next: exclude(set{b, e}, set{d}), checked: exclude(set{b, e}, set{d}), late: exclude(set{e}, set{b, d}),
			})),
		test(2, "RFC 3810 §7.4.2",
			inInclude("ALLOW(B)", row{record: wire.Allow, next: include(a, b, c), checked: include(a, b, c), late: include(b, c)}),
			inInclude("BLOCK(B)", row{record: wire.Block, next: included, askedSources: set{b}, checked: include(a), late: tester.Absent}),
			inInclude("TO_EX(B)", row{
				record: wire.ToEx, next: exclude(set{b}, set{c}), askedSources: set{b}, checked: exclude(nil, set{b, c}), late: exclude(nil, set{b, c}),
			}),
			inInclude("TO_IN(B)", row{record: wire.ToIn, next: include(a, b, c), askedSources: set{a}, checked: include(b, c), late: include(b, c)}),
			inExclude("ALLOW(A)", row{record: wire.Allow, next: merged, checked: merged, late: include(b, d, e)}),
			inExclude("BLOCK(A)", row{
				record: wire.Block, next: exclude(set{a, b, e}, set{c, d}), askedSources: set{b, e},
				checked: exclude(set{a}, set{b, c, d, e}), late: tester.Absent,
			}),
			inExclude("TO_EX(A)", row{
				record: wire.ToEx, next: exclude(set{b, e}, set{d}), askedSources: set{b, e},
				checked: exclude(nil, set{b, d, e}), late: exclude(nil, set{b, d, e}),
			}),
			inExclude("TO_IN(A)", row{
				record: wire.ToIn, next: merged, askedSources: set{a}, asksGroup: true, checked: include(b, d, e), late: include(b, d, e),
			})))
}

func (r row) part(title string, start tester.State, sources set) tester.Case {
	return part(title, func(t *tester.T) {
		began := reach(t, start)
		t.WaitUntil(began.Add(t.ListeningInterval() / 3))
		sent := send(t, r.record, sources...)
		t.ExpectState(group, r.next)

		asked := sourcesOf(t.Collect(sent, t.Tolerance, sourceQuery))
		t.Require(tester.SameSet(asked, r.askedSources), fmt.Sprint("queries for the sources ", wire.List(r.askedSources)), wire.List(asked))
		groupAsked := len(t.Collect(sent, t.Tolerance, groupQuery)) > 0
		t.Require(groupAsked == r.asksGroup, fmt.Sprint("a query for the whole group: ", r.asksGroup), groupAsked)

		t.ExpectChange(group, r.next, r.checked, sent.Add(t.LastListenerTime()))
		t.ExpectChange(group, r.checked, r.late, began.Add(t.ListeningInterval()))
		t.ExpectChange(group, r.late, tester.Absent, sent.Add(t.ListeningInterval()))
	})
}
