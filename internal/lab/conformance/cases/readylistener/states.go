package readylistener

import (
	"slices"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

func stateCases() []tester.Case {
	alwaysDone := part("With the optimization off, a suppressed listener sends Done", doneThoughSuppressed)
	alwaysDone.AlwaysDone = true
	return slices.Concat(
		test(13, "§3, §4",
			part("A leave sends one well-formed Done", doneFormat),
			part("By default a suppressed listener sends no Done", noDoneWhenSuppressed),
			alwaysDone),
		test(14, "§5",
			part("Idle Listener: a query starts the timer", answers(query(group, short), group)),
			part("Idle Listener: the last reporter leaves with a Done", idleLastReporterLeaves),
			part("Idle Listener: a suppressed listener leaves", idleSuppressedLeaves)),
		test(15, "§5",
			part("Delaying Listener: a neighbor's Report stops the timer", acceptsReport(short, wire.Unchanged)),
			part("Delaying Listener: the last reporter leaves with a Done", delayingLastReporterLeaves),
			part("Delaying Listener: a suppressed listener leaves", delayingSuppressedLeaves),
			part("Delaying Listener: expiry sends a Report and sets the flag", expirySetsFlag)),
	)
}

func joinSuppressed(t *tester.T) {
	join(t, group)
	suppress(t, medium, neighborReport())
}

func joinAsLastReporter(t *tester.T) {
	join(t, group)
	expectAnswers(t, query(group, short), group)
}

func doneFormat(t *tester.T) {
	join(t, group)
	checkFormat(t, expectDone(t, leave(t)))
}

func noDoneWhenSuppressed(t *tester.T) {
	joinSuppressed(t)
	if len(t.Collect(leave(t), medium, tester.DoneFor(group))) > 0 {
		t.Unobserved("the device sent Done: it lacks this optional optimization, or has it off")
	}
}

func doneThoughSuppressed(t *tester.T) {
	joinSuppressed(t)
	checkFormat(t, expectDone(t, leave(t)))
}

func idleLastReporterLeaves(t *tester.T) {
	joinAsLastReporter(t)
	left := leave(t)
	expectDone(t, left)
	t.ExpectNone("Report for a group that was left", t.Send(query(group, 0)), short, tester.ReportV1For(group))
}

// idleSuppressedLeaves allows a Done, which is optional if another node sent the last Report.
func idleSuppressedLeaves(t *tester.T) {
	joinSuppressed(t)
	expectNonListener(t, leave(t), 0)
}

func delayingLastReporterLeaves(t *tester.T) {
	joinAsLastReporter(t)
	left := leaveWhileDelaying(t)
	expectNonListener(t, left, long)
	expectDone(t, left)
}

func delayingSuppressedLeaves(t *tester.T) {
	joinSuppressed(t)
	expectNonListener(t, leaveWhileDelaying(t), long)
}

// expirySetsFlag tests the flag that says "this node sent the last Report". It clears the flag
// first, so that a later Done proves that the timer's expiry set it.
func expirySetsFlag(t *tester.T) {
	joinSuppressed(t)
	expectAnswers(t, query(group, short), group)
	expectDone(t, leave(t))
}
