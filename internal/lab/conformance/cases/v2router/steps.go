package v2router

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

var (
	group      = netip.MustParseAddr("ff1e::2:1")
	otherGroup = netip.MustParseAddr("ff1e::2:2")
	ssmGroup   = netip.MustParseAddr("ff3e::8000:1")

	a, b, c, d, e = tester.Source(1), tester.Source(2), tester.Source(3), tester.Source(4), tester.Source(5)
)

type set = []netip.Addr

func include(sources ...netip.Addr) tester.State { return tester.State{Requested: sources} }

func exclude(requested, blocked set) tester.State {
	return tester.State{Exclude: true, Requested: requested, Blocked: blocked}
}

func record(recordType uint8, sources ...netip.Addr) wire.Record {
	return wire.Record{Type: recordType, Group: group, Sources: sources}
}

func report(records ...wire.Record) wire.Message { return wire.NewReportV2(tester.Host1, records...) }

func send(t *tester.T, recordType uint8, sources ...netip.Addr) time.Time {
	return t.Send(report(record(recordType, sources...)))
}

// reach puts the group in a state, with all its timers full, and returns when it began to.
func reach(t *tester.T, state tester.State) (at time.Time) {
	t.AwaitQuerier()
	if state.Exclude {
		at = send(t, wire.IsEx, state.Blocked...)
	}
	if len(state.Requested) > 0 {
		from := map[bool]netip.Addr{false: tester.Host1, true: tester.Host2}[state.Exclude] // one host has one mode
		at = t.Send(wire.NewReportV2(from, record(wire.Allow, state.Requested...)))
	}
	t.ExpectState(group, state)
	return at
}

func query(t *tester.T, from, about netip.Addr, sources ...netip.Addr) wire.Message {
	delay := t.LastListenerInterval
	if about == wire.General {
		delay = t.ResponseInterval
	}
	q := wire.NewQueryV2(from, about, delay, sources...)
	q.QRV, q.QQIC = uint8(t.Robustness), uint8(t.QueryInterval/time.Second)
	return q
}

func betterQuery(t *tester.T) wire.Message { return query(t, tester.Lower, wire.General) }

// groupQuery matches Q(MA).
func groupQuery(m wire.Message) bool { return tester.QueryFor(group)(m) && len(m.Sources) == 0 }

// sourceQuery matches Q(MA,A).
func sourceQuery(m wire.Message) bool { return tester.QueryFor(group)(m) && len(m.Sources) > 0 }

func asks(source netip.Addr) tester.Match {
	return func(m wire.Message) bool { return sourceQuery(m) && slices.Contains(m.Sources, source) }
}

// sourcesOf returns the sources that the queries name, once each.
func sourcesOf(queries []tester.Heard) (sources set) {
	for _, q := range queries {
		sources = append(sources, q.Sources...)
	}
	slices.SortFunc(sources, netip.Addr.Compare)
	return slices.Compact(sources)
}

func checkQuery(t *tester.T, q tester.Heard, destination netip.Addr, delay time.Duration) {
	const headerLength, addressLength = 28, 16
	t.CheckHeader(q)
	t.Require(q.V2, "an MLDv2 query", q.Message)
	t.Require(q.Destination == destination, fmt.Sprint("a query sent to ", destination), q.Destination)
	t.Require(q.Delay() == delay, fmt.Sprint("a Maximum Response Delay of ", delay), q.Delay())
	t.Require(q.Flags == 0, "reserved bits of 0", q.Flags)
	t.Require(int(q.QRV) == t.Robustness, fmt.Sprint("a QRV of ", t.Robustness), q.QRV)
	t.Require(q.Interval() == t.QueryInterval, fmt.Sprint("a QQIC for ", t.QueryInterval), q.Interval())
	t.Require(q.Length == headerLength+addressLength*len(q.Sources), "no octets after the last source", q.Length)
}

// outlives requires a state after a timer would have run out.
func outlives(t *tester.T, state tester.State, deadline time.Time) {
	t.WaitUntil(deadline)
	t.ExpectStill(group, state)
}
