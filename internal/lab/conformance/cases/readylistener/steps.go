package readylistener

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
)

// The Maximum Response Delays that the tester asks for. They do not depend on the device's timers.
const (
	short   = time.Second
	medium  = 2 * time.Second
	long    = 5 * time.Second
	longest = time.Minute
)

// attempts is how often a step is tried when the device's random delay may run out in the middle of it.
const attempts = 4

func query(about netip.Addr, delay time.Duration) wire.Message {
	return wire.NewQueryV1(tester.Lower, about, delay)
}

func neighborReport() wire.Message { return wire.NewReportV1(tester.Host1, group) }

// join makes the device an Idle Listener. It may repeat its Report twice (RFC 2710 §4).
func join(t *tester.T, groups ...netip.Addr) {
	for _, g := range groups {
		expectReport(t, g, t.Listen(0, g, tester.Filter{Exclude: true}), 0)
	}
	t.Wait(2*t.UnsolicitedV1 + t.Tolerance)
}

func leave(t *tester.T) time.Time { return t.Listen(0, group, tester.Filter{}) }

func expectReport(t *tester.T, g netip.Addr, since time.Time, within time.Duration) tester.Heard {
	report := t.Expect(fmt.Sprint("a Report for ", g), since, within, tester.ReportV1For(g))
	t.Require(report.Destination == g, fmt.Sprint("a Report sent to ", g), report.Destination)
	return report
}

// expectAnswers sends a query, and requires exactly one Report in time for each group.
func expectAnswers(t *tester.T, q wire.Message, groups ...netip.Addr) {
	asked, within := t.Send(q), max(q.Delay(), short) // "at once" is within a second
	for _, g := range groups {
		expectReport(t, g, asked, within)
		t.ExpectCount(fmt.Sprint("Report for ", g), 1, asked, within, tester.About(g))
	}
}

func expectDone(t *tester.T, since time.Time) tester.Heard {
	done := t.ExpectCount("Done", 1, since, short, tester.DoneFor(group))[0]
	t.Require(done.Destination == wire.AllRouters, "a Done sent to ff02::2", done.Destination)
	return done
}

// suppress has a neighbor answer a query first, and requires that the device then does not.
func suppress(t *tester.T, delay time.Duration, report wire.Message) {
	for attempt := 1; ; attempt++ {
		asked := t.Send(query(group, delay))
		answered := t.Send(report)
		found := t.Collect(asked, delay+t.Tolerance, tester.About(group))
		if len(found) == 0 {
			return
		}
		crossed := found[0].At.Before(answered.Add(t.Tolerance))
		t.Require(crossed && attempt < attempts, "no Report after a neighbor's", found[0].Message)
	}
}

// expectNonListener requires that no timer is left running, and that a query starts none.
func expectNonListener(t *tester.T, left time.Time, pending time.Duration) {
	since := left.Add(t.Tolerance)
	t.WaitUntil(since)
	t.Send(query(group, 0))
	t.ExpectNone("Report for a group that was left", since, max(pending, short)+t.Tolerance, tester.ReportV1For(group))
}

// checkFormat holds a Report or a Done to RFC 2710 §3.
func checkFormat(t *tester.T, m tester.Heard) {
	t.CheckHeader(m)
	t.Require(m.ResponseCode == 0, "a Maximum Response Delay of 0", m.ResponseCode)
	t.Require(m.Length == wire.V1Length, "24 octets", m.Length)
}

func leaveWhileDelaying(t *tester.T) time.Time {
	t.Send(query(group, long))
	t.Wait(t.Tolerance / 4) // for the query to arrive before the leave does
	return leave(t)
}
