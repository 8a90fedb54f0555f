package tester

import (
	"errors"
	"net/netip"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

// This file holds the steps that several groups of cases share.

// GeneralQuery matches General Queries.
var GeneralQuery = QueryFor(wire.General)

// CheckHeader holds a message to what RFC 2710 §3 and RFC 3810 §5 ask of them all.
func (t *T) CheckHeader(m Heard) {
	t.Require(m.Source.IsLinkLocalUnicast(), "a link-local source", m.Source)
	t.Require(m.HopLimit == 1, "hop limit 1", m.HopLimit)
	t.Require(m.RouterAlert, "a Router Alert option for MLD", "none")
	t.Require(!m.BadChecksum, "a correct checksum", "a wrong one")
	t.Require(m.Code == 0, "code 0", m.Code)
	t.Require(m.Reserved == 0, "a reserved field of 0", m.Reserved)
}

// AwaitQuerier returns a router's first General Query.
func (t *T) AwaitQuerier() Heard {
	return t.Expect("a General Query", t.Began, t.Ready.Sub(t.Began)+t.QueryInterval, GeneralQuery)
}

// AwaitSteadyQuerier returns the last start-up query, however many there are.
func (t *T) AwaitSteadyQuerier() Heard {
	const most = 10
	last := t.AwaitQuerier()
	for range most {
		more := t.Collect(last.At.Add(time.Microsecond), t.StartupInterval()+t.Tolerance, GeneralQuery)
		if len(more) == 0 {
			break
		}
		last = more[len(more)-1]
	}
	return last
}

// ExpectStaysQuerier sends a query that must not depose the device, and requires
// that its own queries go on at their interval.
func (t *T) ExpectStaysQuerier(query wire.Message) {
	last := t.AwaitSteadyQuerier()
	t.Send(query)
	for range 2 {
		last = t.ExpectAt("the next General Query", last.At, t.QueryInterval, GeneralQuery)
		t.CheckHeader(last)
	}
}

// ExpectSilence requires no query for d after the device has had time to hear of a better querier.
func (t *T) ExpectSilence(since time.Time, d time.Duration) {
	t.ExpectNone("query from a non-querier", since.Add(t.Tolerance), d-t.Tolerance, AnyQuery)
}

// ExpectDeposed sends a query that must silence the device until its Other Querier Present timer is about to end.
func (t *T) ExpectDeposed(query wire.Message) {
	t.AwaitQuerier()
	t.ExpectSilence(t.Send(query), t.OtherQuerierInterval()-t.Tolerance)
}

// ExpectTakeover requires that the device is silent for d after a better querier's last query, and then queries.
func (t *T) ExpectTakeover(last time.Time, d time.Duration) Heard {
	return t.ExpectAt("the first General Query as the new querier", last.Add(t.Tolerance), d-t.Tolerance, AnyQuery)
}

// Depose has a better querier send its query at the Query Interval until the case ends.
func (t *T) Depose(query wire.Message) {
	t.AwaitQuerier()
	t.Repeat(query, t.QueryInterval)
	t.Wait(t.Tolerance)
}

// expectAlive is the last step of every case. Without it, a dead or deaf device would pass the
// cases that expect silence.
func (t *T) expectAlive(c Case) {
	canary := netip.MustParseAddr("ff1e::a:11fe")
	if c.Role == Listener {
		t.Expect("a report of one last join", t.Listen(0, canary, Filter{Exclude: true}), t.UnsolicitedV2, About(canary))
		return
	}
	if _, err := t.instance.Groups(t.ctx); errors.Is(err, ErrUnobservable) {
		t.stopRepeats()
		t.Expect("one last General Query", time.Now(), t.OtherQuerierInterval(), GeneralQuery)
		return
	}
	if c.Version == 1 {
		t.Send(wire.NewReportV1(Host1, canary))
	} else {
		t.Send(wire.NewReportV2(Host1, wire.Record{Type: wire.IsEx, Group: canary}))
	}
	t.ExpectState(canary, AnySource)
}
