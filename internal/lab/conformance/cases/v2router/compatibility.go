package v2router

import (
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

func compatibilityCases() []tester.Case {
	return slices.Concat(
		test(13, "RFC 3810 §7.6.2, §8.3, §9.13",
			part("An MLDv1 Report is IS_EX({})", reportIsExclude),
			part("A Done is TO_IN({}), and is checked in MLDv2", doneIsLeave),
			part("Beside an MLDv1 listener, BLOCK is ignored", olderHostSpoils(wire.Block, false)),
			part("Beside an MLDv1 listener, TO_EX loses its sources", olderHostSpoils(wire.ToEx, true)),
			part("BLOCK counts again when the MLDv1 listener has timed out", olderHostExpires),
			part("An MLDv1 query counts in the election", olderQuerier)),
		test(14, "RFC 4604 §3",
			part("A source-specific join counts in the SSM range", sourceSpecific),
			part("IS_EX is ignored there", ignoresInSSM(report(wire.Record{Type: wire.IsEx, Group: ssmGroup}))),
			part("TO_EX is ignored there", ignoresInSSM(report(wire.Record{Type: wire.ToEx, Group: ssmGroup, Sources: set{b}}))),
			part("An MLDv1 Report is ignored there", ignoresInSSM(wire.NewReportV1(tester.Host2, ssmGroup))),
			part("A Done after it is ignored too", ignoresInSSM(wire.NewReportV1(tester.Host2, ssmGroup), wire.NewDone(tester.Host2, ssmGroup))),
			part("The other records of a report still count", acceptsReport(func(m *wire.Message) {
				m.Records = slices.Insert(m.Records, 0, wire.Record{Type: wire.IsEx, Group: ssmGroup})
			}))))
}

func joinOlderHost(t *tester.T) time.Time {
	t.AwaitQuerier()
	joined := t.Send(wire.NewReportV1(tester.Host2, group))
	t.ExpectState(group, tester.AnySource)
	return joined
}

func reportIsExclude(t *tester.T) {
	reach(t, include(a))
	t.ExpectChange(group, tester.AnySource, tester.Absent, joinOlderHost(t).Add(t.ListeningInterval()))
}

func doneIsLeave(t *tester.T) {
	joinOlderHost(t)
	left := t.Send(wire.NewDone(tester.Host2, group))
	checkQuery(t, t.Expect("a query for the group", left, 0, groupQuery), group, t.LastListenerInterval)
	t.ExpectChange(group, tester.AnySource, tester.Absent, left.Add(t.LastListenerTime()))
}

func olderHostSpoils(recordType uint8, refreshes bool) func(*tester.T) {
	return func(t *tester.T) {
		last := joinOlderHost(t)
		t.Wait(t.LastListenerTime())
		sent := send(t, recordType, a)
		t.ExpectNone("query for the source", sent, t.LastListenerTime(), sourceQuery)
		if refreshes {
			last = sent
		}
		t.ExpectChange(group, tester.AnySource, tester.Absent, last.Add(t.ListeningInterval()))
	}
}

func olderHostExpires(t *tester.T) {
	joinOlderHost(t)
	t.Wait(t.LastListenerTime())
	joined := joinOlderHost(t) // which restarts the timer
	t.Repeat(report(record(wire.IsEx)), t.ListeningInterval()*2/3)
	t.WaitUntil(joined.Add(t.ListeningInterval() - 2*t.Tolerance))
	t.ExpectNone("query for the source", send(t, wire.Block, a), t.Tolerance, sourceQuery)
	t.WaitUntil(joined.Add(t.ListeningInterval() + t.Tolerance))
	t.Expect("a query for the source", send(t, wire.Block, a), 0, asks(a))
}

func olderQuerier(t *tester.T) {
	t.ExpectDeposed(wire.NewQueryV1(tester.Lower, wire.General, t.ResponseInterval))
}

func sourceSpecific(t *tester.T) {
	t.AwaitQuerier()
	t.Send(report(wire.Record{Type: wire.Allow, Group: ssmGroup, Sources: set{a}}))
	t.ExpectState(ssmGroup, include(a))
}

func ignoresInSSM(messages ...wire.Message) func(*tester.T) {
	return func(t *tester.T) {
		sourceSpecific(t)
		since := time.Now()
		for _, m := range messages {
			t.Send(m)
		}
		t.ExpectNone("query for the group", since, t.LastListenerTime(), tester.QueryFor(ssmGroup))
		t.ExpectStill(ssmGroup, include(a))
	}
}
