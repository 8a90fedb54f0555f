package v2router

import (
	"slices"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

func reportCases() []tester.Case {
	return slices.Concat(
		test(10, "RFC 3810 §5.2.2, §5.2.13, §7.4",
			part("A report with a bad checksum is dropped", dropsReport(wire.BadChecksum)),
			part("A report from a global address is dropped", dropsReport(wire.FromGlobal)),
			part("A report from :: is dropped", dropsReport(wire.FromUnspecified)),
			part("A report with hop limit 2 is dropped", dropsReport(wire.Routed)),
			part("A report without Router Alert is dropped", dropsReport(wire.NoRouterAlert)),
			part("A record that is cut short is dropped", dropsReport(func(m *wire.Message) { m.Length = 40 })),
			part("A message of unknown type is ignored", dropsReport(func(m *wire.Message) { m.Type, m.Group = 200, group }))),
		test(11, "RFC 3810 §5.2",
			part("Each record of a report counts", acceptsReport(wire.Unchanged)),
			part("The reserved fields of a report are ignored", acceptsReport(func(m *wire.Message) { m.Code, m.ResponseCode = 100, 30 })),
			part("Auxiliary data is passed over", acceptsReport(func(m *wire.Message) { m.Records[0].Aux = []byte{1, 2, 3, 4, 5, 6, 7, 8} })),
			part("Extra octets in a report are ignored", acceptsReport(wire.Lengthened)),
			part("A record of unknown type is passed over", acceptsReport(func(m *wire.Message) { m.Records = slices.Insert(m.Records, 1, record(9, c)) })),
			part("A report to the router's own address counts", acceptsUnicastReport),
			part("So does an MLDv1 Report", acceptsUnicastReportV1)),
		test(12, "RFC 3810 §7", part("A router listens to ff02::16, and says so", listensToAllRouters)))
}

func dropsReport(spoil wire.Change) func(*tester.T) {
	return func(t *tester.T) {
		t.AwaitQuerier()
		t.Send(spoil.Of(report(record(wire.Allow, a))))
		t.ExpectStill(group, tester.Absent)
		reach(t, include(b)) // so the device is not just deaf
	}
}

func acceptsReport(unusual wire.Change) func(*tester.T) {
	return func(t *tester.T) {
		t.AwaitQuerier()
		t.Send(unusual.Of(report(record(wire.Allow, a), wire.Record{Type: wire.Allow, Group: otherGroup, Sources: set{b}})))
		t.ExpectState(group, include(a))
		t.ExpectState(otherGroup, include(b))
	}
}

func acceptsUnicastReport(t *tester.T) {
	acceptsReport(func(m *wire.Message) { m.Destination = t.Device })(t)
}

func acceptsUnicastReportV1(t *tester.T) {
	t.AwaitQuerier()
	m := wire.NewReportV1(tester.Host1, group)
	m.Destination = t.Device
	t.Send(m)
	t.ExpectState(group, tester.AnySource)
}

func listensToAllRouters(t *tester.T) {
	t.AwaitQuerier()
	t.Wait(t.UnsolicitedV2)
	q := query(t, tester.Higher, wire.AllV2Routers)
	t.Expect("a report for ff02::16", t.Send(q), q.Delay(), tester.About(wire.AllV2Routers))
}
