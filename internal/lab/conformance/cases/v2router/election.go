package v2router

import (
	"net/netip"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

func electionCases() []tester.Case {
	return slices.Concat(
		test(7, "RFC 3810 §5.1.8, §5.1.9, §7.6.2, §9.5",
			part("A lower address wins, until its timer ends", takesOver),
			part("A higher address loses", func(t *tester.T) { t.ExpectStaysQuerier(query(t, tester.Higher, wire.General)) }),
			part("A non-querier adopts the QRV", adopts(func(q *tester.Timers) { q.Robustness++ })),
			part("A non-querier adopts the QQIC", adopts(func(q *tester.Timers) { q.QueryInterval -= (q.QueryInterval / 4).Round(time.Second) })),
			part("A QRV and a QQIC of zero leave the configured values", zeroIsConfigured)),
		test(8, "RFC 3810 §5.1, §7.6, §8.1",
			part("A query with a bad checksum is dropped", dropsQuery(wire.BadChecksum)),
			part("A query from a global address is dropped", dropsQuery(wire.FromGlobal)),
			part("A query from :: is dropped", dropsQuery(wire.FromUnspecified)),
			part("A query with hop limit 2 is dropped", dropsQuery(wire.Routed)),
			part("A query without Router Alert is dropped", dropsQuery(wire.NoRouterAlert)),
			part("A query of 26 octets is dropped", dropsQuery(func(m *wire.Message) { m.Length = wire.V1Length + 2 })),
			part("Extra octets in a query are ignored", acceptsQuery(wire.Lengthened)),
			part("The code and the reserved bits of a query are ignored", acceptsQuery(func(m *wire.Message) { m.Code, m.Reserved, m.Flags = 100, 30, 7 })),
			part("A query with S set counts in the election", acceptsQuery(func(m *wire.Message) { m.Suppress = true })),
			part("A query to the router's own address counts", acceptsUnicastQuery)),
		test(9, "RFC 3810 §7.6.1",
			part("A query for a group lowers a non-querier's filter timer", follows(tester.AnySource, nil, false, tester.Absent)),
			part("A query for a source lowers that source's timer", follows(include(a, b), set{a}, false, include(b))),
			part("With S set, a query for a group lowers nothing", follows(tester.AnySource, nil, true, tester.AnySource)),
			part("With S set, a query for a source lowers nothing", follows(include(a, b), set{a}, true, include(a, b))),
			part("A non-querier neither asks nor acts on a leave", leavesCheckToQuerier),
			part("A source that BLOCK adds gets the filter timer", inheritsFilterTimer(wire.Block, tester.Absent)),
			part("A source that TO_EX adds gets the old filter timer", inheritsFilterTimer(wire.ToEx, exclude(nil, set{a})))))
}

func takesOver(t *tester.T) {
	t.AwaitQuerier()
	checkQuery(t, t.ExpectTakeover(t.Send(betterQuery(t)), t.OtherQuerierInterval()), wire.AllNodes, t.ResponseInterval)
}

// expectTimers requires that a non-querier's two long timers are those of the given values.
func expectTimers(t *tester.T, q wire.Message, want tester.Timers) {
	t.AwaitQuerier()
	asked := t.Send(q)
	joined := send(t, wire.IsEx)
	t.ExpectTakeover(asked, want.OtherQuerierInterval())
	t.ExpectChange(group, tester.AnySource, tester.Absent, joined.Add(want.ListeningInterval()))
}

func adopts(change func(*tester.Timers)) func(*tester.T) {
	return func(t *tester.T) {
		theirs, q := t.Timers, betterQuery(t)
		change(&theirs)
		q.QRV, q.QQIC = uint8(theirs.Robustness), uint8(theirs.QueryInterval/time.Second)
		expectTimers(t, q, theirs)
	}
}

func zeroIsConfigured(t *tester.T) {
	expectTimers(t, wire.NewQueryV2(tester.Lower, wire.General, t.ResponseInterval), t.Timers)
}

func dropsQuery(spoil wire.Change) func(*tester.T) {
	return func(t *tester.T) { t.ExpectStaysQuerier(spoil.Of(betterQuery(t))) }
}

func acceptsQuery(unusual wire.Change) func(*tester.T) {
	return func(t *tester.T) { t.ExpectDeposed(unusual.Of(betterQuery(t))) }
}

func acceptsUnicastQuery(t *tester.T) {
	acceptsQuery(func(m *wire.Message) { m.Destination = t.Device })(t)
}

func follows(start tester.State, sources []netip.Addr, suppress bool, end tester.State) func(*tester.T) {
	return func(t *tester.T) {
		t.Depose(betterQuery(t))
		reach(t, start)
		q := query(t, tester.Lower, group, sources...)
		q.Suppress = suppress
		due := t.Send(q).Add(t.LastListenerTime())
		t.ExpectStateUntil(group, start, due)
		outlives(t, end, due)
	}
}

func leavesCheckToQuerier(t *tester.T) {
	t.Depose(betterQuery(t))
	state := exclude(set{a}, nil)
	reach(t, state)
	left := send(t, wire.ToIn)
	outlives(t, state, left.Add(t.LastListenerTime()))
	t.ExpectNone("query from a non-querier", left, t.LastListenerTime(), tester.AnyQuery)
}

// inheritsFilterTimer tests the action (A-X-Y)=Filter Timer of §7.4.2. The device must be a
// non-querier, because a querier's own query would lower those timers at once.
func inheritsFilterTimer(recordType uint8, end tester.State) func(*tester.T) {
	return func(t *tester.T) {
		t.Depose(betterQuery(t))
		began := reach(t, tester.AnySource)
		t.Wait(t.ListeningInterval() / 3)
		send(t, recordType, a)
		t.ExpectChange(group, exclude(set{a}, nil), end, began.Add(t.ListeningInterval()))
	}
}
