package v2listener

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

func answerCases() []tester.Case {
	general := wire.General
	whole := record(wire.IsIn, a, b, c)
	return slices.Concat(
		test(5, "RFC 3810 §6.3",
			part("A General Query gets the state of every group", answersGeneralQuery),
			part("An address-specific query gets IS_IN in INCLUDE mode", answers(include(a, b), record(wire.IsIn, a, b))),
			part("An address-specific query gets IS_EX in EXCLUDE mode", answers(exclude(a, b), record(wire.IsEx, a, b))),
			part("An address-specific query gets no other group", answersOnlyTheQueriedGroup),
			part("A group that was left is not in any answer", leftGroupUnanswered)),
		test(6, "RFC 3810 §6.3",
			part("INCLUDE(A) answers a query for B with IS_IN(A*B)", answers(include(a, b), record(wire.IsIn, b), b, c)),
			part("EXCLUDE(A) answers a query for B with IS_IN(B-A)", answers(exclude(a, b), record(wire.IsIn, c), b, c)),
			part("INCLUDE mode sends no empty IS_IN", noEmptyAnswer(include(a, b), c, a)),
			part("EXCLUDE mode sends no empty IS_IN", noEmptyAnswer(exclude(a, b), a, c)),
			part("The queried sources are forgotten once answered", forgetsQueriedSources)),
		test(7, "RFC 3810 §6.2",
			part("Rule 1: an earlier general answer covers a General Query", combines(whole, ask{general, short, nil}, ask{general, long, nil})),
			part("Rule 1: an earlier general answer covers a specific query", generalAnswerCovers),
			part("Rule 2: a sooner general answer replaces the pending one", combines(whole, ask{general, long, nil}, ask{general, short, nil})),
			part("Rule 3: a specific query does not wait for a later general answer", specificAnswerOvertakes),
			part("Rule 4: an address-specific query clears the pending sources", combines(whole, ask{group, long, []netip.Addr{a}}, ask{group, short, nil})),
			part("Rule 4: a source query does not narrow a pending answer", combines(whole, ask{group, short, nil}, ask{group, long, []netip.Addr{a}})),
			part("Rule 5: sources add up, and a sooner time is taken", combines(record(wire.IsIn, a, b), ask{group, long, []netip.Addr{a}}, ask{group, short, []netip.Addr{b}})),
			part("Rule 5: sources add up, and the sooner time is kept", combines(record(wire.IsIn, a, b), ask{group, short, []netip.Addr{a}}, ask{group, long, []netip.Addr{b}}))),
		test(8, "RFC 3810 §6.2, §6.3",
			part("An answer is delayed at random", delaysAnswers),
			part("A query without delay is answered at once", answersAtOnce),
			part("An answer gives the state at the time it is sent", answersWithLatestState),
			part("A neighbor's MLDv2 report suppresses nothing", notSuppressed)),
	)
}

func answers(filter tester.Filter, want wire.Record, queried ...netip.Addr) func(*tester.T) {
	return func(t *tester.T) {
		listen(t, group, filter)
		expectAnswer(t, group, query(t, group, short, queried...), want)
	}
}

func answersGeneralQuery(t *tester.T) {
	t.Listen(0, nthGroup(0), exclude())
	t.Listen(0, nthGroup(1), exclude(a))
	listen(t, nthGroup(2), include(a, b))
	asked := t.Send(query(t, wire.General, short))
	for n, want := range []wire.Record{record(wire.IsEx), record(wire.IsEx, a), record(wire.IsIn, a, b)} {
		g := nthGroup(byte(n))
		requireRecords(t, g, t.ExpectCount(fmt.Sprint("answer for ", g), 1, asked, short, tester.About(g))[0], want)
	}
}

func answersOnlyTheQueriedGroup(t *tester.T) {
	t.Listen(0, nthGroup(1), exclude())
	listen(t, group, exclude())
	since := time.Now()
	expectAnswer(t, group, query(t, group, short), record(wire.IsEx))
	t.ExpectNone("answer for a group that was not queried", since, short+t.Tolerance, tester.About(nthGroup(1)))
}

func leftGroupUnanswered(t *tester.T) {
	listen(t, group, exclude())
	listen(t, group, include())
	expectNoAnswer(t, group, query(t, wire.General, short))
	expectNoAnswer(t, group, query(t, group, short))
	expectNoAnswer(t, group, query(t, group, short, a))
}

func noEmptyAnswer(filter tester.Filter, unwanted, wanted netip.Addr) func(*tester.T) {
	return func(t *tester.T) {
		listen(t, group, filter)
		expectNoAnswer(t, group, query(t, group, short, unwanted))
		t.Expect("an answer for a wanted source", t.Send(query(t, group, short, wanted)), short, tester.ReportV2For(group))
	}
}

func forgetsQueriedSources(t *tester.T) {
	listen(t, group, include(a, b))
	expectAnswer(t, group, query(t, group, short, a), record(wire.IsIn, a))
	expectAnswer(t, group, query(t, group, short, b), record(wire.IsIn, b))
}

// ask describes a query, without the fields that come from the timers.
type ask struct {
	about   netip.Addr
	delay   time.Duration
	sources []netip.Addr
}

// overlap sends two queries back to back, one of short delay and one of long. What comes back
// must come within the short delay, and satisfy ok. The delays are random, so it must do so thrice.
func overlap(t *tester.T, first, second ask, expected string, ok func([]wire.Record) bool) {
	listen(t, group, include(a, b, c))
	for passed, crossed := 0, 0; passed < 3; {
		since := t.Send(query(t, first.about, first.delay, first.sources...))
		sent := t.Send(query(t, second.about, second.delay, second.sources...))
		found := t.Collect(since, sent.Sub(since)+long+t.Tolerance, tester.About(group))
		if len(found) > 0 && found[len(found)-1].At.Before(sent.Add(short+t.Tolerance)) && ok(recordsFor(group, found...)) {
			passed++
			continue
		}
		// The first answer may have left before the second query arrived.
		crossed++
		t.Require(len(found) > 1 && found[0].At.Before(sent.Add(t.Tolerance)) && crossed < attempts,
			fmt.Sprintf("%s within %v, and nothing later", expected, short), timeline(since, found))
	}
}

func combines(want wire.Record, first, second ask) func(*tester.T) {
	want.Group = group
	return func(t *tester.T) {
		overlap(t, first, second, fmt.Sprint("one ", want), func(records []wire.Record) bool { return holds(records, want) })
	}
}

// generalAnswerCovers also allows an answer to the specific query, which is right if its random
// delay was the shorter one.
func generalAnswerCovers(t *tester.T) {
	whole := record(wire.IsIn, a, b, c)
	overlap(t, ask{wire.General, short, nil}, ask{group, long, nil}, "the group's state", func(records []wire.Record) bool {
		return len(records) > 0 && holds(records[:1], whole) && (len(records) == 1 || holds(records[1:], whole))
	})
}

func specificAnswerOvertakes(t *tester.T) {
	listen(t, group, exclude())
	asked := t.Send(query(t, wire.General, longest))
	t.Send(query(t, group, short))
	requireRecords(t, group, t.Expect("an answer", asked, short, tester.About(group)), record(wire.IsEx))
}

func delaysAnswers(t *tester.T) {
	listen(t, group, exclude())
	var delays []time.Duration
	for range 10 {
		asked := t.Send(query(t, wire.General, long))
		delays = append(delays, t.Expect("an answer", asked, long, tester.About(group)).At.Sub(asked))
		if slices.Max(delays)-slices.Min(delays) > t.Tolerance {
			return
		}
	}
	t.Fail(fmt.Sprint("delays spread over ", long), fmt.Sprint(delays))
}

func answersAtOnce(t *tester.T) {
	listen(t, group, exclude())
	expectAnswer(t, group, query(t, wire.General, 0), record(wire.IsEx))
	expectAnswer(t, group, query(t, group, 0), record(wire.IsEx))
}

func answersWithLatestState(t *tester.T) {
	currentState := func(m wire.Message) bool {
		return slices.ContainsFunc(m.Records, func(r wire.Record) bool { return r.Group == group && r.Type == wire.IsIn })
	}
	for range 3 * attempts {
		listen(t, group, include(a))
		asked := t.Send(query(t, group, long))
		t.Wait(t.Tolerance / 4) // for the query to arrive before the change does
		changed := t.Listen(0, group, include(a, b))
		if answer := t.Expect("an answer", asked, long, currentState); answer.At.After(changed.Add(t.Tolerance)) {
			answer.Records = slices.DeleteFunc(slices.Clone(answer.Records), func(r wire.Record) bool { return r.Type != wire.IsIn })
			requireRecords(t, group, answer, record(wire.IsIn, a, b))
			return
		}
	}
	t.Unobserved("the device always answered before its state could change")
}

func notSuppressed(t *tester.T) {
	listen(t, group, exclude())
	asked := t.Send(query(t, group, long))
	t.Send(wire.NewReportV2(tester.Host1, wire.Record{Type: wire.IsEx, Group: group}))
	requireRecords(t, group, t.Expect("an answer", asked, long, tester.About(group)), record(wire.IsEx))
}
