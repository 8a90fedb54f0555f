package readylistener

import (
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

func reportCases() []tester.Case {
	return slices.Concat(
		test(7, "§3, §4", part("A Report is well formed", reportFormat)),
		test(8, "§3.2, §3.5, §3.7",
			part("The code of a neighbor's Report is ignored", acceptsReport(medium, wire.WithCode)),
			part("The reserved field of a neighbor's Report is ignored", acceptsReport(medium, wire.WithReserved)),
			part("Extra octets in a neighbor's Report are ignored", acceptsReport(medium, wire.Lengthened))),
		test(9, "§3.4, §4",
			part("The delay field of a neighbor's Report is ignored", acceptsReport(medium, func(m *wire.Message) { m.ResponseCode = 500 }))),
		test(10, "§4, §5",
			part("A Report from a global address suppresses nothing", dropsReport(wire.FromGlobal)),
			part("A Report with a bad checksum suppresses nothing", dropsReport(wire.BadChecksum)),
			part("A Report of 20 octets suppresses nothing", dropsReport(wire.CutShort)),
			part("A neighbor's Report suppresses the device's", acceptsReport(medium, wire.Unchanged))),
		test(11, "§4", part("A join is reported at once, and repeated", unsolicitedReports)),
		test(12, "§5", part("The all-nodes address is never reported", allNodesUnreported)),
	)
}

func reportFormat(t *tester.T) {
	join(t, group)
	checkFormat(t, expectReport(t, group, t.Send(query(group, medium)), medium))
}

func acceptsReport(delay time.Duration, unusual wire.Change) func(*tester.T) {
	return func(t *tester.T) {
		join(t, group)
		suppress(t, delay, unusual.Of(neighborReport()))
		expectAnswers(t, query(group, short), group) // it still listens
	}
}

func dropsReport(spoil wire.Change) func(*tester.T) {
	return func(t *tester.T) {
		join(t, group)
		for range 3 * attempts {
			asked := t.Send(query(group, medium))
			spoiled := t.Send(spoil.Of(neighborReport()))
			if expectReport(t, group, asked, medium).At.After(spoiled.Add(t.Tolerance)) {
				return
			}
		}
		t.Unobserved("the device always answered before the neighbor could")
	}
}

// unsolicitedReports takes the interval as the bound of a random delay, as RFC 2710 §5 does.
func unsolicitedReports(t *tester.T) {
	first := expectReport(t, group, t.Listen(0, group, tester.Filter{Exclude: true}), 0)
	expectReport(t, group, first.At.Add(time.Nanosecond), t.UnsolicitedV1)
	t.ExpectNone("further Report", first.At.Add(2*t.UnsolicitedV1+t.Tolerance), t.UnsolicitedV1, tester.About(group))
}

func allNodesUnreported(t *tester.T) {
	t.Listen(0, wire.AllNodes, tester.Filter{Exclude: true})
	t.Send(query(wire.AllNodes, short))
	t.Send(query(wire.General, short))
	t.Wait(short + t.Tolerance)
	t.Listen(0, wire.AllNodes, tester.Filter{})
	t.ExpectNone("Report or Done for ff02::1", t.Began, time.Since(t.Began)+short, tester.About(wire.AllNodes))
}
