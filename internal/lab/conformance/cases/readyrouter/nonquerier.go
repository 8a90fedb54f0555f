package readyrouter

import (
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

func nonQuerierCases() []tester.Case {
	return slices.Concat(
		test(16, "§6", forwarding("Non-Querier, No Listeners Present: a Report adds the group", nonQuerierForwards)),
		test(17, "§6",
			part("Non-Querier, Listeners Present: a Report restarts the timer", nonQuerierRefreshes),
			part("Non-Querier, Listeners Present: the timer ends the group", nonQuerierExpires),
			part("Non-Querier, Listeners Present: the querier's check is followed in silence", followsCheck)),
		test(18, "§6",
			part("Non-Querier, Checking Listeners: a Report ends the check", nonQuerierHearsAnswer),
			part("Non-Querier, Checking Listeners: the timer ends the group", nonQuerierEndsCheck)),
		test(19, "§4", part("A non-querier ignores Done", ignoresDone)),
		test(20, "§4", forwarding("A non-querier takes its timer from the query's delay", timerFromDelay)),
		test(21, "§4, §6",
			part("A deposed querier finishes its check", finishesCheck),
			part("A Report ends a deposed querier's check", deposedHearsAnswer)))
}

func joinAsNonQuerier(t *tester.T) time.Time {
	asNonQuerier(t)
	return join(t, group)
}

// hearCheck sends the querier's specific query, and returns when the group must then end.
func hearCheck(t *tester.T, delay time.Duration) time.Time {
	return t.Send(wire.NewQueryV1(tester.Lower, group, delay)).Add(time.Duration(t.Robustness) * delay)
}

func nonQuerierForwards(t *tester.T) {
	joined := joinAsNonQuerier(t)
	t.ExpectForwarding(source, group, true)
	t.ExpectSilence(joined, t.QueryInterval+t.Tolerance)
}

func nonQuerierRefreshes(t *tester.T) {
	joined := joinAsNonQuerier(t)
	t.WaitUntil(joined.Add(t.ListeningInterval() / 2))
	t.Send(report(group))
	outlives(t, joined.Add(t.ListeningInterval()))
}

func nonQuerierExpires(t *tester.T) { expectExpiry(t, joinAsNonQuerier(t).Add(t.ListeningInterval())) }

func followsCheck(t *tester.T) {
	joinAsNonQuerier(t)
	left := t.Send(done(group))
	expectExpiry(t, hearCheck(t, t.LastListenerInterval))
	expectNoCheck(t, group, left)
}

func nonQuerierHearsAnswer(t *tester.T) {
	joinAsNonQuerier(t)
	end := hearCheck(t, t.LastListenerInterval)
	t.Wait(t.LastListenerInterval / 2)
	t.Send(report(group))
	outlives(t, end)
}

func nonQuerierEndsCheck(t *tester.T) {
	joinAsNonQuerier(t)
	expectExpiry(t, hearCheck(t, t.LastListenerInterval))
}

func ignoresDone(t *tester.T) {
	joinAsNonQuerier(t)
	left := t.Send(done(group))
	expectNoCheck(t, group, left)
	outlives(t, left.Add(t.LastListenerTime()))
}

func timerFromDelay(t *tester.T) {
	joinAsNonQuerier(t)
	t.Send(wire.NewQueryV1(tester.Lower, wire.General, 10*time.Second))
	t.ExpectForwarding(source, group, true)
	expectExpiry(t, hearCheck(t, 500*time.Millisecond))
	t.ExpectForwarding(source, group, false)
}

// deposeInCheck has a better querier appear while the device sends its last-listener queries. It
// returns the first of those queries.
func deposeInCheck(t *tester.T) tester.Heard {
	joinAsQuerier(t, group)
	first := expectCheck(t, group, t.Send(done(group)))
	t.Send(generalQuery(t, tester.Lower))
	return first
}

func finishesCheck(t *tester.T) {
	last := deposeInCheck(t)
	for range t.Robustness - 1 {
		last = t.ExpectAt("the next query for the group", last.At, t.LastListenerInterval, tester.QueryFor(group))
	}
	t.ExpectSilence(last.At, t.QueryInterval+t.Tolerance)
	t.ExpectState(group, tester.Absent)
}

func deposedHearsAnswer(t *tester.T) {
	first := deposeInCheck(t)
	t.ExpectSilence(t.Send(report(group)), t.QueryInterval+t.Tolerance)
	outlives(t, first.At.Add(t.LastListenerTime()))
}
