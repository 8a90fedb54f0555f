package v2router

import (
	"slices"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

func timerCases() []tester.Case {
	return slices.Concat(
		test(3, "RFC 3810 §7.2, §7.5, §9.4",
			part("An included source lasts the listening interval", lasts(include(a))),
			part("EXCLUDE mode lasts the listening interval", lasts(exclude(nil, set{a}))),
			part("A record that asks for nothing makes no state", emptyRecords)),
		test(4, "RFC 3810 §7.3",
			forwarding("INCLUDE: only listed sources are forwarded", forwardsIncluded),
			forwarding("EXCLUDE: all but the blocked sources are forwarded", forwardsUnlessBlocked),
			forwarding("After the switch to INCLUDE, only the requested are", forwardsAfterSwitch)))
}

func lasts(state tester.State) func(*tester.T) {
	return func(t *tester.T) {
		t.ExpectChange(group, state, tester.Absent, reach(t, state).Add(t.ListeningInterval()))
	}
}

func emptyRecords(t *tester.T) {
	t.AwaitQuerier()
	sent := t.Send(report(record(wire.IsIn), record(wire.ToIn), record(wire.Allow), record(wire.Block, a)))
	t.ExpectStill(group, tester.Absent)
	t.ExpectNone("query for the group", sent, t.Tolerance, tester.QueryFor(group))
	reach(t, include(a))
}

func forwardsIncluded(t *tester.T) {
	reach(t, include(a))
	t.ExpectForwarding(a, group, true)
	t.ExpectForwarding(b, group, false)
	t.ExpectChange(group, include(a), tester.Absent, send(t, wire.Block, a).Add(t.LastListenerTime()))
	t.ExpectForwarding(a, group, false)
}

func forwardsUnlessBlocked(t *tester.T) {
	reach(t, exclude(set{a}, set{b}))
	t.ExpectForwarding(a, group, true)
	t.ExpectForwarding(b, group, false)
	t.ExpectForwarding(c, group, true)
}

func forwardsAfterSwitch(t *tester.T) {
	reach(t, exclude(nil, set{b}))
	t.ExpectForwarding(c, group, true)
	t.ExpectChange(group, exclude(set{a}, set{b}), include(a), send(t, wire.ToIn, a).Add(t.LastListenerTime()))
	t.ExpectForwarding(a, group, true)
	t.ExpectForwarding(c, group, false)
}
