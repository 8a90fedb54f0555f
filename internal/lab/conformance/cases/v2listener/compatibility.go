package v2listener

import (
	"net/netip"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

func compatibilityCases() []tester.Case {
	return slices.Concat(
		test(14, "RFC 3810 §8.2.1",
			part("An MLDv1 General Query is answered in MLDv1", answersInV1),
			part("In MLDv1 mode a join sends a Report, and a leave a Done", joinsAndLeavesInV1),
			part("In MLDv1 mode a change of sources sends nothing", sourcesSilentInV1),
			part("An MLDv2 query does not end MLDv1 mode", staysInV1),
			part("Falling back cancels pending answers and retransmissions", fallBackCancelsTimers)),
		test(15, "RFC 3810 §8.2.1, §9.12",
			part("MLDv2 returns, with its sources, when the MLDv1 querier has gone", returnsToV2),
			part("Each MLDv1 General Query restarts the timeout", timeoutRestarts)),
		test(16, "RFC 9777 §8.2.1", part("An MLDv1 specific query does not start MLDv1 mode", specificV1QueryKeepsV2)),
		test(17, "RFC 4604 §2.2",
			part("A channel is joined with ALLOW, and left with BLOCK", joinsChannels),
			part("Every kind of query about a channel gets IS_IN", answersForChannels),
			part("An MLDv1 Report does not suppress a channel's report", channelNotSuppressed)),
	)
}

func queryV1(t *tester.T) wire.Message {
	return wire.NewQueryV1(tester.Lower, wire.General, t.ResponseInterval)
}

// fallBack puts the device in MLDv1 mode, and returns when it sent the MLDv1 query. It sends an
// MLDv2 query first, because only that can carry the values from which the Older Version Querier
// Present Timeout is computed.
func fallBack(t *tester.T) time.Time {
	t.Send(query(t, wire.General, t.ResponseInterval))
	t.Wait(t.Tolerance)
	at := t.Send(queryV1(t))
	t.Wait(t.Tolerance)
	return at
}

// expectVersion joins a new group, and requires that the device reports it with the given type.
func expectVersion(t *tester.T, g netip.Addr, reportType uint8) {
	report := t.Expect("a report of a join", t.Listen(0, g, exclude()), 0, tester.About(g))
	expected := map[uint8]string{wire.ReportV1: "an MLDv1 Report", wire.ReportV2: "an MLDv2 report"}[reportType]
	t.Require(report.Type == reportType, expected, report.Message)
}

func answersInV1(t *tester.T) {
	listen(t, group, include(a))
	report := t.ExpectCount("answer", 1, t.Send(queryV1(t)), t.ResponseInterval, tester.About(group))[0]
	t.Require(report.Type == wire.ReportV1, "an MLDv1 Report", report.Message)
	t.Require(report.Destination == group, "a Report sent to its group", report.Destination)
}

func joinsAndLeavesInV1(t *tester.T) {
	since := fallBack(t)
	expectVersion(t, group, wire.ReportV1)
	done := t.Expect("a Done", t.Listen(0, group, include()), 0, tester.DoneFor(group))
	t.Require(done.Destination == wire.AllRouters, "a Done sent to ff02::2", done.Destination)
	t.ExpectNone("MLDv2 report", since, time.Since(since)+repeatTime(t), tester.ReportV2For(group))
}

func sourcesSilentInV1(t *tester.T) {
	listen(t, group, include(a))
	t.WaitUntil(fallBack(t).Add(t.ResponseInterval + t.Tolerance))
	t.ExpectNone("report of sources", t.Listen(0, group, include(a, b)), repeatTime(t)+t.Tolerance, tester.About(group))
}

func staysInV1(t *tester.T) {
	listen(t, group, exclude())
	fallBack(t)
	t.ExpectNone("MLDv2 report", t.Send(query(t, wire.General, short)), short+t.Tolerance, tester.ReportV2For(group))
	expectVersion(t, nthGroup(1), wire.ReportV1)
}

func fallBackCancelsTimers(t *tester.T) {
	listen(t, group, include(a))
	t.Send(query(t, group, long, a))
	t.Send(query(t, wire.General, long))
	t.Expect("a State Change Report", t.Listen(0, group, include(a, b)), 0, tester.ReportV2For(group))
	fell := t.Send(queryV1(t))
	t.ExpectNone("MLDv2 report", fell.Add(t.Tolerance), long, tester.ReportV2For(group))
	t.Expect("an MLDv1 Report", fell, t.ResponseInterval, tester.ReportV1For(group))
}

// expectReturn requires MLDv1 until just before the timeout, and MLDv2 just after.
func expectReturn(t *tester.T, lastQuery time.Time) {
	end := lastQuery.Add(t.ListeningInterval())
	t.WaitUntil(end.Add(-2 * t.Tolerance)) // the join takes up to one of them
	expectVersion(t, nthGroup(1), wire.ReportV1)
	t.WaitUntil(end.Add(t.Tolerance))
	expectVersion(t, nthGroup(2), wire.ReportV2)
}

func returnsToV2(t *tester.T) {
	listen(t, group, include(a, b))
	expectReturn(t, fallBack(t))
	expectAnswer(t, group, query(t, group, short), record(wire.IsIn, a, b))
}

func timeoutRestarts(t *tester.T) {
	t.WaitUntil(fallBack(t).Add(t.QueryInterval))
	expectReturn(t, t.Send(queryV1(t)))
}

func specificV1QueryKeepsV2(t *tester.T) {
	listen(t, group, exclude())
	t.Send(wire.NewQueryV1(tester.Lower, group, short))
	t.Wait(short + t.Tolerance)
	expectVersion(t, nthGroup(1), wire.ReportV2)
}

func joinsChannels(t *tester.T) {
	expectChange(t, ssmGroup, t.Listen(0, ssmGroup, include(a)), record(wire.Allow, a))
	expectChange(t, ssmGroup, t.Listen(1, ssmGroup, include(b)), record(wire.Allow, b))
	expectChange(t, ssmGroup, t.Listen(0, ssmGroup, include()), record(wire.Block, a))
	expectChange(t, ssmGroup, t.Listen(1, ssmGroup, include()), record(wire.Block, b))
}

func answersForChannels(t *tester.T) {
	listen(t, ssmGroup, include(a, b))
	expectAnswer(t, ssmGroup, query(t, wire.General, short), record(wire.IsIn, a, b))
	expectAnswer(t, ssmGroup, query(t, ssmGroup, short), record(wire.IsIn, a, b))
	expectAnswer(t, ssmGroup, query(t, ssmGroup, short, b, c), record(wire.IsIn, b))
}

func channelNotSuppressed(t *tester.T) {
	listen(t, ssmGroup, include(a))
	asked := t.Send(query(t, ssmGroup, long))
	t.Send(wire.NewReportV1(tester.Host1, ssmGroup))
	requireRecords(t, ssmGroup, t.Expect("an answer", asked, long, tester.About(ssmGroup)), record(wire.IsIn, a))
}
