package readyrouter

import (
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

func timerCases() []tester.Case {
	return slices.Concat(
		test(9, "§4, §7.5",
			part("The querier's silence ends in a takeover", takesOverAfter(2)),
			part("A late query restarts the Other Querier Present timer", bearsLateQuery)),
		test(10, "§4, §7.4",
			forwarding("A Report starts forwarding", forwardsOnReport),
			forwarding("Answers to General Queries keep the group", keptByAnswers),
			forwarding("The group ends one interval after the last answer", endsAfterAnswers)))
}

func electionCases() []tester.Case {
	return slices.Concat(
		test(11, "§6",
			part("Querier: a query from a lower address deposes it", acceptsQuery(wire.Unchanged)),
			part("Querier: a query from a higher address does not", func(t *tester.T) { t.ExpectStaysQuerier(generalQuery(t, tester.Higher)) })),
		test(12, "§6",
			part("Non-Querier: a query from a lower address keeps it so", staysNonQuerier),
			part("Non-Querier: it becomes querier when its timer ends", takesOverAfter(1))))
}

// queryAfter has the better querier send one query after each gap, and requires silence in between.
func queryAfter(t *tester.T, gaps ...time.Duration) (last time.Time) {
	t.AwaitQuerier()
	last = t.Send(generalQuery(t, tester.Lower))
	for _, gap := range gaps {
		t.ExpectSilence(last, gap)
		last = t.Send(generalQuery(t, tester.Lower))
	}
	return last
}

func takesOverAfter(queries int) func(*tester.T) {
	return func(t *tester.T) {
		last := queryAfter(t, slices.Repeat([]time.Duration{t.QueryInterval}, queries-1)...)
		first := t.ExpectTakeover(last, t.OtherQuerierInterval())
		t.Expect("a second General Query", first.At.Add(time.Microsecond), t.QueryInterval, tester.GeneralQuery)
	}
}

func bearsLateQuery(t *tester.T) {
	late := (t.QueryInterval + t.OtherQuerierInterval()) / 2
	t.ExpectSilence(queryAfter(t, late, t.QueryInterval), t.QueryInterval)
}

func staysNonQuerier(t *tester.T) {
	t.ExpectSilence(queryAfter(t, t.QueryInterval), t.OtherQuerierInterval()-t.Tolerance)
}

func forwardsOnReport(t *tester.T) {
	t.AwaitQuerier()
	t.ExpectForwarding(source, group, false)
	join(t, group)
	t.ExpectForwarding(source, group, true)
}

// answerPastInterval answers each General Query until the first Report's timer would have ended.
func answerPastInterval(t *tester.T) (last time.Time) {
	t.AwaitQuerier()
	last = join(t, group)
	for end := last.Add(t.ListeningInterval() + t.Tolerance); time.Now().Before(end); {
		t.Expect("a General Query", last, t.QueryInterval, tester.GeneralQuery)
		last = t.Send(report(group))
	}
	return last
}

func keptByAnswers(t *tester.T) {
	outlives(t, answerPastInterval(t).Add(t.QueryInterval))
	t.ExpectForwarding(source, group, true)
}

func endsAfterAnswers(t *tester.T) {
	last := answerPastInterval(t)
	t.ExpectForwarding(source, group, true)
	expectExpiry(t, last.Add(t.ListeningInterval()))
	t.ExpectForwarding(source, group, false)
}
