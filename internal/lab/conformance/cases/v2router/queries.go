package v2router

import (
	"fmt"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

func queryCases() []tester.Case {
	return slices.Concat(
		test(5, "RFC 3810 §5.1, §7.6.3, §9.6",
			part("The form and the times of General Queries", generalQueries),
			part("The form and the times of queries for a group", checks(tester.AnySource, record(wire.ToIn), groupQuery)),
			part("The form and the times of queries for a source", checks(include(a), record(wire.Block, a), asks(a))),
			part("A source list too long for the link is split", splitsSources)),
		test(6, "RFC 3810 §7.6.3",
			part("An answer keeps the group, and sets S in later queries", answered(tester.AnySource, record(wire.ToIn), record(wire.IsEx), groupQuery)),
			part("An answer keeps the source, and sets S in later queries", answered(include(a), record(wire.Block, a), record(wire.IsIn, a), asks(a))),
			part("A source that nobody answers for is asked with S clear", partlyAnswered),
			part("Overlapping checks each get their queries and their time", overlappingChecks),
			part("A repeated leave does not put off the end", repeatedLeave)))
}

func generalQueries(t *tester.T) {
	last := t.AwaitQuerier()
	gaps := append(slices.Repeat([]time.Duration{t.StartupInterval()}, t.Robustness-1), t.QueryInterval, t.QueryInterval)
	for _, gap := range gaps {
		last = t.ExpectAt("the next General Query", last.At, gap, tester.GeneralQuery)
		checkQuery(t, last, wire.AllNodes, t.ResponseInterval)
		t.Require(!last.Suppress && len(last.Sources) == 0, "S clear, and no sources", last.Message)
	}
}

func checks(start tester.State, leave wire.Record, match tester.Match) func(*tester.T) {
	return func(t *tester.T) {
		reach(t, start)
		left := t.Send(report(leave))
		for n, q := range t.ExpectCount("specific query", t.Robustness, left, t.LastListenerTime()+t.LastListenerInterval, match) {
			due := time.Duration(n) * t.LastListenerInterval
			t.Require((q.At.Sub(left)-due).Abs() <= t.Tolerance, fmt.Sprintf("query %d after %v", n+1, due), q.At.Sub(left))
			t.Require(!q.Suppress, "S clear", q.Message)
			checkQuery(t, q, group, t.LastListenerInterval)
		}
	}
}

func splitsSources(t *tester.T) {
	const half = 60 // 89 sources fill an Ethernet frame
	var sources set
	for n := range 2 * half {
		sources = append(sources, tester.Source(n+1))
	}
	t.AwaitQuerier()
	send(t, wire.Allow, sources[:half]...)
	send(t, wire.Allow, sources[half:]...)
	t.ExpectState(group, include(sources...))
	asked := sourcesOf(t.Collect(send(t, wire.ToIn), t.Tolerance, sourceQuery))
	t.Require(tester.SameSet(asked, sources), fmt.Sprint("queries for all ", len(sources), " sources"), wire.List(asked))
}

// startCheck returns the first query that a leave causes.
func startCheck(t *tester.T, start tester.State, leave wire.Record, match tester.Match) tester.Heard {
	reach(t, start)
	return t.Expect("a specific query", t.Send(report(leave)), 0, match)
}

func expectRepeat(t *tester.T, first tester.Heard, match tester.Match, suppress bool) {
	second := t.ExpectAt("the second specific query", first.At, t.LastListenerInterval, match)
	t.Require(second.Suppress == suppress, fmt.Sprint("a query with S=", suppress), second.Message)
}

func answered(start tester.State, leave, answer wire.Record, match tester.Match) func(*tester.T) {
	return func(t *tester.T) {
		first := startCheck(t, start, leave, match)
		t.Send(wire.NewReportV2(tester.Host2, answer))
		expectRepeat(t, first, match, true)
		outlives(t, start, first.At.Add(t.LastListenerTime()))
	}
}

func partlyAnswered(t *tester.T) {
	first := startCheck(t, include(a, b), record(wire.Block, a, b), asks(b))
	t.Send(wire.NewReportV2(tester.Host2, record(wire.IsIn, a)))
	expectRepeat(t, first, asks(b), false)
	expectRepeat(t, first, asks(a), true)
	t.ExpectChange(group, include(a, b), include(a), first.At.Add(t.LastListenerTime()))
}

func overlappingChecks(t *tester.T) {
	first := startCheck(t, include(a, b, c), record(wire.Block, a), asks(a))
	t.Wait(t.LastListenerInterval / 2)
	second := send(t, wire.Block, b)
	t.ExpectStateUntil(group, include(a, b, c), first.At.Add(t.LastListenerTime()))
	outlives(t, include(c), second.Add(t.LastListenerTime()))
	for _, source := range (set{a, b}) {
		count := len(t.Collect(first.At, time.Since(first.At), asks(source)))
		t.Require(count >= t.Robustness, fmt.Sprintf("at least %d queries for %v", t.Robustness, source), count)
	}
}

func repeatedLeave(t *tester.T) {
	first := startCheck(t, tester.AnySource, record(wire.ToIn), groupQuery)
	t.Wait(t.LastListenerInterval)
	send(t, wire.ToIn)
	t.ExpectChange(group, tester.AnySource, tester.Absent, first.At.Add(t.LastListenerTime()))
}
