package readyrouter

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

var (
	group      = netip.MustParseAddr("ff1e::1:3")
	otherGroup = netip.MustParseAddr("ff1e::1:4")
	source     = tester.Source(1)
)

func report(g netip.Addr) wire.Message { return wire.NewReportV1(tester.Host1, g) }
func done(g netip.Addr) wire.Message   { return wire.NewDone(tester.Host1, g) }

func generalQuery(t *tester.T, from netip.Addr) wire.Message {
	return wire.NewQueryV1(from, wire.General, t.ResponseInterval)
}

func asNonQuerier(t *tester.T) { t.Depose(generalQuery(t, tester.Lower)) }

// join takes a group to Listeners Present, and returns the time of the Report.
func join(t *tester.T, g netip.Addr) time.Time {
	at := t.Send(report(g))
	t.ExpectState(g, tester.AnySource)
	return at
}

// joinAsQuerier is join for cases that judge by packets alone, and so need no list of groups.
func joinAsQuerier(t *tester.T, groups ...netip.Addr) (at time.Time) {
	t.AwaitQuerier()
	for _, g := range groups {
		at = t.Send(report(g))
	}
	t.Wait(t.Tolerance)
	return at
}

func expectCheck(t *tester.T, g netip.Addr, since time.Time) tester.Heard {
	return t.Expect(fmt.Sprint("a query for ", g), since, 0, tester.QueryFor(g))
}

func expectNoCheck(t *tester.T, g netip.Addr, since time.Time) {
	t.ExpectNone(fmt.Sprint("query for ", g), since, t.LastListenerTime()+t.Tolerance, tester.QueryFor(g))
}

func expectExpiry(t *tester.T, at time.Time) {
	t.ExpectChange(group, tester.AnySource, tester.Absent, at)
}

// outlives requires the group to be held after a timer would have run out.
func outlives(t *tester.T, deadline time.Time) {
	t.WaitUntil(deadline)
	t.ExpectStill(group, tester.AnySource)
}

func checkQuery(t *tester.T, q tester.Heard, destination netip.Addr, delay time.Duration) {
	t.CheckHeader(q)
	t.Require(q.Destination == destination, fmt.Sprint("a query sent to ", destination), q.Destination)
	t.Require(q.Delay() == delay, fmt.Sprint("a Maximum Response Delay of ", delay), q.Delay())
	t.Require(q.Length == wire.V1Length, "24 octets", q.Length)
}
