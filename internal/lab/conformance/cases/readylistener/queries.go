package readylistener

import (
	"net/netip"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

func queryCases() []tester.Case {
	general := wire.General
	return slices.Concat(
		test(1, "§4",
			part("A General Query without delay is answered at once", answers(query(general, 0), group)),
			part("A General Query without delay is answered for each group", answers(query(general, 0), group, otherGroup))),
		test(2, "§4",
			part("A General Query is answered for each group within its delay", answers(query(general, short), group, otherGroup)),
			part("A General Query with a shorter delay resets the timer", shorterDelayWins(general, false)),
			part("A General Query with a longer delay leaves the timer", shorterDelayWins(general, true))),
		test(3, "§4",
			part("A specific query without delay is answered at once", answers(query(group, 0), group)),
			part("A specific query is answered for its group alone", answersOnlyTheQueriedGroup),
			part("A specific query for another group is not answered", silentWithoutJoining)),
		test(4, "§4",
			part("A specific query is answered within its delay", answers(query(group, short), group)),
			part("A specific query with a shorter delay resets the timer", shorterDelayWins(group, false)),
			part("A specific query with a longer delay leaves the timer", shorterDelayWins(group, true))),
		test(5, "§3.2, §3.5, §3.7",
			part("The code of a General Query is ignored", acceptsQuery(general, wire.WithCode)),
			part("The code of a specific query is ignored", acceptsQuery(group, wire.WithCode)),
			part("The reserved field of a General Query is ignored", acceptsQuery(general, wire.WithReserved)),
			part("The reserved field of a specific query is ignored", acceptsQuery(group, wire.WithReserved)),
			part("Extra octets in a General Query are ignored", acceptsQuery(general, wire.Lengthened)),
			part("Extra octets in a specific query are ignored", acceptsQuery(group, wire.Lengthened))),
		test(6, "§3, §5",
			part("A General Query with a bad checksum is dropped", dropsQuery(general, wire.BadChecksum)),
			part("A specific query with a bad checksum is dropped", dropsQuery(group, wire.BadChecksum)),
			part("A General Query from a global address is dropped", dropsQuery(general, wire.FromGlobal)),
			part("A specific query from a global address is dropped", dropsQuery(group, wire.FromGlobal)),
			part("A General Query of 20 octets is dropped", dropsQuery(general, wire.CutShort)),
			part("A specific query of 20 octets is dropped", dropsQuery(group, wire.CutShort)),
			part("A query for a unicast address is dropped", dropsQuery(general, func(m *wire.Message) { m.Group = m.Source }))),
	)
}

func answers(q wire.Message, groups ...netip.Addr) func(*tester.T) {
	return func(t *tester.T) {
		join(t, groups...)
		expectAnswers(t, q, groups...)
	}
}

func shorterDelayWins(about netip.Addr, shorterFirst bool) func(*tester.T) {
	return func(t *tester.T) {
		join(t, group)
		// With the longest delay a wrong timer can hardly be on time by chance.
		for _, longer := range []time.Duration{medium, longest, longest} {
			delays := []time.Duration{longer, short}
			if shorterFirst {
				slices.Reverse(delays)
			}
			first := t.Send(query(about, delays[0]))
			second := t.Send(query(about, delays[1]))
			report := expectReport(t, group, first, second.Sub(first)+short)
			// A timer that ran out between the queries earns each its own Report.
			if report.At.After(second.Add(t.Tolerance)) {
				t.ExpectCount("Report for both queries", 1, first, medium, tester.About(group))
			}
			t.WaitUntil(second.Add(medium + t.Tolerance))
		}
	}
}

func answersOnlyTheQueriedGroup(t *tester.T) {
	join(t, group, otherGroup)
	for _, pair := range [][2]netip.Addr{{group, otherGroup}, {otherGroup, group}} {
		since := time.Now()
		expectAnswers(t, query(pair[0], 0), pair[0])
		t.ExpectNone("Report for the group that was not queried", since, short, tester.About(pair[1]))
	}
}

func silentWithoutJoining(t *tester.T) {
	t.ExpectNone("Report", t.Send(query(group, 0)), medium, tester.About(group))
}

func acceptsQuery(about netip.Addr, unusual wire.Change) func(*tester.T) {
	return answers(unusual.Of(query(about, short)), group)
}

func dropsQuery(about netip.Addr, spoil wire.Change) func(*tester.T) {
	return func(t *tester.T) {
		join(t, group)
		invalid := spoil.Of(query(about, short))
		t.ExpectNone("Report after an invalid query", t.Send(invalid), medium, func(m wire.Message) bool {
			return m.Type == wire.ReportV1 && (m.Group == group || m.Group == invalid.Group)
		})
		expectAnswers(t, query(about, short), group) // the silence was not deafness
	}
}
