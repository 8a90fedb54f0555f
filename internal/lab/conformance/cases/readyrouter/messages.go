package readyrouter

import (
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

func messageCases() []tester.Case {
	return slices.Concat(
		test(1, "§4", part("After start-up, one General Query each Query Interval", queriesOnSchedule)),
		test(2, "§3, §4",
			part("The form of a General Query", func(t *tester.T) { checkQuery(t, t.AwaitQuerier(), wire.AllNodes, t.ResponseInterval) }),
			part("The form of a specific query", checksEach(group)),
			part("Each Done gets the query for its own group", checksEach(group, otherGroup)),
			part("A Done for an unknown group gets no query", ignoresStrangeDone)),
		test(3, "§3, §6",
			part("A Done with a bad checksum is dropped", dropsDone(wire.BadChecksum)),
			part("A Done from a global address is dropped", dropsDone(wire.FromGlobal)),
			part("A Done of 20 octets is dropped", dropsDone(wire.CutShort))),
		test(4, "§3.2, §3.4, §3.5, §3.7",
			part("The code of a Done is ignored", acceptsDone(wire.WithCode)),
			part("The reserved field of a Done is ignored", acceptsDone(wire.WithReserved)),
			part("Extra octets in a Done are ignored", acceptsDone(wire.Lengthened)),
			part("The delay field of a Done is ignored", acceptsDone(wire.WithDelay))),
		test(5, "§3, §6",
			part("A query with a bad checksum is dropped", dropsQuery(wire.BadChecksum)),
			part("A query from a global address is dropped", dropsQuery(wire.FromGlobal)),
			part("A query of 20 octets is dropped", dropsQuery(wire.CutShort))),
		test(6, "§3.2, §3.5, §3.7",
			part("The code of a query is ignored", acceptsQuery(wire.WithCode)),
			part("The reserved field of a query is ignored", acceptsQuery(wire.WithReserved)),
			part("Extra octets in a query are ignored", acceptsQuery(wire.Lengthened))),
		test(7, "§3, §6",
			part("A Report with a bad checksum refreshes nothing", refreshes(wire.BadChecksum, false)),
			part("A Report from a global address refreshes nothing", refreshes(wire.FromGlobal, false)),
			part("A Report of 20 octets refreshes nothing", refreshes(wire.CutShort, false))),
		test(8, "§3.2, §3.4, §3.5, §3.7",
			part("The code of a Report is ignored", refreshes(wire.WithCode, true)),
			part("The reserved field of a Report is ignored", refreshes(wire.WithReserved, true)),
			part("Extra octets in a Report are ignored", refreshes(wire.Lengthened, true)),
			part("The delay field of a Report is ignored", refreshes(wire.WithDelay, true))))
}

// queriesOnSchedule does not judge start-up queries, which are only recommended.
func queriesOnSchedule(t *tester.T) {
	last := t.AwaitSteadyQuerier()
	for range 2 {
		last = t.ExpectAt("the next General Query", last.At, t.QueryInterval, tester.GeneralQuery)
		checkQuery(t, last, wire.AllNodes, t.ResponseInterval)
	}
}

func checksEach(groups ...netip.Addr) func(*tester.T) {
	return func(t *tester.T) {
		joinAsQuerier(t, groups...)
		for n, g := range groups {
			left := t.Send(done(g))
			checkQuery(t, expectCheck(t, g, left), g, t.LastListenerInterval)
			for _, later := range groups[n+1:] {
				expectNoCheck(t, later, left)
			}
		}
	}
}

func ignoresStrangeDone(t *tester.T) {
	joinAsQuerier(t, group)
	left := t.Send(done(otherGroup))
	expectNoCheck(t, otherGroup, left)
	expectNoCheck(t, group, left)
}

func dropsDone(spoil wire.Change) func(*tester.T) {
	return func(t *tester.T) {
		joinAsQuerier(t, group)
		expectNoCheck(t, group, t.Send(spoil.Of(done(group))))
		expectCheck(t, group, t.Send(done(group))) // so the silence was not that of a deaf device
	}
}

func acceptsDone(unusual wire.Change) func(*tester.T) {
	return func(t *tester.T) {
		joinAsQuerier(t, group)
		expectCheck(t, group, t.Send(unusual.Of(done(group))))
	}
}

func dropsQuery(spoil wire.Change) func(*tester.T) {
	return func(t *tester.T) { t.ExpectStaysQuerier(spoil.Of(generalQuery(t, tester.Lower))) }
}

func acceptsQuery(unusual wire.Change) func(*tester.T) {
	return func(t *tester.T) { t.ExpectDeposed(unusual.Of(generalQuery(t, tester.Lower))) }
}

// refreshes sends a second Report shortly before the first one's timer ends. Once that time has
// passed, the router still has the group only if it accepted the second Report.
func refreshes(change wire.Change, taken bool) func(*tester.T) {
	return func(t *tester.T) {
		joined := joinAsQuerier(t, group)
		t.WaitUntil(joined.Add(t.ListeningInterval() * 10 / 13))
		t.Send(change.Of(report(group)))
		t.WaitUntil(joined.Add(t.ListeningInterval() + t.Tolerance))
		if left := t.Send(done(group)); taken {
			expectCheck(t, group, left)
		} else {
			expectNoCheck(t, group, left)
		}
	}
}
