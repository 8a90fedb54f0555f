package readyrouter

import (
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
)

func querierCases() []tester.Case {
	return slices.Concat(
		test(13, "§6", forwarding("No Listeners Present: a Report adds the group", forwardsOnReport)),
		test(14, "§6",
			forwarding("Listeners Present: a Report restarts the timer", reportRestartsTimer),
			forwarding("Listeners Present: the timer ends the group", timerEndsGroup),
			forwarding("Listeners Present: a Done starts a check", doneStartsCheck)),
		test(15, "§6",
			forwarding("Checking Listeners: a Report ends the check", reportEndsCheck),
			forwarding("Checking Listeners: the query is sent again", checkIsRepeated),
			forwarding("Checking Listeners: the timer ends the group", checkEndsGroup)))
}

// forward has the querier hold and forward the group, and returns the time of the Report.
func forward(t *tester.T) time.Time {
	t.AwaitQuerier()
	joined := join(t, group)
	t.ExpectForwarding(source, group, true)
	return joined
}

// startCheck takes the group to Checking Listeners, and returns the first query.
func startCheck(t *tester.T) tester.Heard {
	forward(t)
	return expectCheck(t, group, t.Send(done(group)))
}

func reportRestartsTimer(t *tester.T) {
	joined := forward(t)
	t.WaitUntil(joined.Add(t.ListeningInterval() / 2))
	t.Send(report(group))
	outlives(t, joined.Add(t.ListeningInterval()))
	t.ExpectForwarding(source, group, true)
}

func timerEndsGroup(t *tester.T) {
	expectExpiry(t, forward(t).Add(t.ListeningInterval()))
	t.ExpectForwarding(source, group, false)
}

// doneStartsCheck wants data to flow on during the check: routing is told only when the timer ends.
func doneStartsCheck(t *tester.T) {
	first := startCheck(t)
	t.ExpectForwarding(source, group, true)
	expectExpiry(t, first.At.Add(t.LastListenerTime()))
	t.ExpectForwarding(source, group, false)
}

func reportEndsCheck(t *tester.T) {
	first := startCheck(t)
	answered := t.Send(report(group))
	expectNoCheck(t, group, answered)
	outlives(t, first.At.Add(t.LastListenerTime()))
	t.ExpectForwarding(source, group, true)
}

func checkIsRepeated(t *tester.T) {
	second := t.ExpectAt("the second query for the group", startCheck(t).At, t.LastListenerInterval, tester.QueryFor(group))
	checkQuery(t, second, group, t.LastListenerInterval)
	t.ExpectForwarding(source, group, true)
}

func checkEndsGroup(t *tester.T) {
	first := startCheck(t)
	expectExpiry(t, first.At.Add(t.LastListenerTime()))
	t.ExpectForwarding(source, group, false)
	t.ExpectCount("query for the group", t.Robustness, first.At, t.LastListenerTime()+t.LastListenerInterval, tester.QueryFor(group))
}
