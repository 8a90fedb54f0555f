// Package querier elects a link's querier and schedules its General Queries
// (RFC 3810 §7.6.2, RFC 2710 §6). It is a pure state machine.
package querier

import (
	"net/netip"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
)

// Election is one router's part in the election on one link.
type Election struct {
	version    mld.Version
	configured mld.Timers
	address    netip.Addr // zero while this router only observes

	nextQuery   deadline.Time
	startupLeft int

	// The leader is the other router that is querier, if there is one. The
	// runner-up is the last router heard whose address lies between the leader's
	// and ours. It takes over when the leader falls silent, and the RFC's single
	// timer would not tell us so.
	leader, runnerUp rival
	// former is the last leader that fell silent. If it is heard again, it was only slow.
	former rival
}

// state is one of the states of the diagram in RFC 2710 §6, which MLDv2 keeps
// (RFC 3810 §7.6.2).
type state uint8

const (
	initial state = iota // without an address, and no querier heard
	querier
	nonQuerier
)

func (e *Election) state() state {
	switch {
	case e.leader.present():
		return nonQuerier
	case e.address.IsValid():
		return querier
	default:
		return initial
	}
}

// New returns an election in which this router only observes, until Start.
func New(version mld.Version, timers mld.Timers) *Election {
	return &Election{version: version, configured: timers}
}

// Start is the arc from Initial to Querier: send general query, start initial
// general query timer. The next Advance returns that query.
func (e *Election) Start(now deadline.Time, address netip.Addr) {
	e.address, e.leader, e.runnerUp = address, rival{}, rival{}
	e.nextQuery = now
	e.startupLeft, _ = e.configured.Startup()
}

// Reconfigure changes the settings, and keeps the election's outcome.
func (e *Election) Reconfigure(now deadline.Time, version mld.Version, timers mld.Timers) {
	for _, r := range []*rival{&e.leader, &e.runnerUp} {
		if r.present() {
			r.timers = timers.Adopt(&r.stated)
			r.expiry = min(r.expiry, now.Add(r.timers.OtherQuerierTimeout()))
		}
	}
	e.version, e.configured = version, timers
	e.nextQuery = min(e.nextQuery, now.Add(timers.QueryInterval))
}

// Stop withdraws from the election. The router goes on observing it.
func (e *Election) Stop() { e.address = netip.Addr{} }

// Address returns the address that this router stands with, if it does.
func (e *Election) Address() netip.Addr { return e.address }

// IsQuerier reports whether this router is the querier.
func (e *Election) IsQuerier() bool { return e.state() == querier }

// Querier returns the querier's address, or the zero Addr if there is none.
func (e *Election) Querier() netip.Addr {
	if e.leader.present() {
		return e.leader.address
	}
	return e.address
}

// Timers returns the timers in force: the querier's, as far as it states them.
func (e *Election) Timers() mld.Timers {
	if e.leader.present() {
		return e.leader.timers
	}
	return e.configured
}

// Hear takes a valid query of any kind and version. It holds the arcs for "query
// received from a router with a lower IP address".
func (e *Election) Hear(now deadline.Time, from netip.Addr, query *mld.Message) {
	switch {
	case e.address.IsValid() && !from.Less(e.address): // from a higher address: no arc
	case e.state() != nonQuerier: // Querier to Non-Querier
		e.startupLeft = 0
		e.leader = e.rivalOf(now, from, query) // start other querier present timer
	case e.leader.address.Less(from): // Non-Querier to Non-Querier, but the querier is still the lowest
		e.runnerUp = e.rivalOf(now, from, query) // start other querier present timer, a second one
		e.leader.doubt(max(e.runnerUp.expiry.Sub(now), e.configured.OtherQuerierTimeout()))
	default: // Non-Querier to Non-Querier
		leader := e.rivalOf(now, from, query) // start other querier present timer
		e.leader, e.runnerUp = leader, e.runnerUpBehind(leader)
	}
}

// runnerUpBehind is nobody for a router that can query for itself, as in the RFC.
// One that only observes keeps the old querier in mind, in case the new one is a stray.
func (e *Election) runnerUpBehind(leader rival) rival {
	switch {
	case e.address.IsValid():
		return rival{}
	case leader.address != e.leader.address && e.leader.expiry > e.runnerUp.expiry:
		return e.leader
	default:
		return e.runnerUp
	}
}

// Next returns when Advance has work to do.
func (e *Election) Next() deadline.Time {
	switch e.state() {
	case nonQuerier:
		return e.leader.expiry
	case querier:
		return e.nextQuery
	default:
		return deadline.Never
	}
}

// NextOwnQuery returns when this router will query, unless it hears another first.
func (e *Election) NextOwnQuery() deadline.Time { return max(e.Next(), e.runnerUp.expiry) }

// Advance holds the arcs for the timers, and returns a General Query if one is due.
func (e *Election) Advance(now deadline.Time) (query mld.Message, send bool) {
	switch {
	case now < e.Next():
		return mld.Message{}, false
	case e.state() == nonQuerier: // "other querier present timer expired": to Querier, unless a runner-up is present
		e.former, e.leader, e.runnerUp = e.leader, e.runnerUp, rival{}
		e.nextQuery = now
		return e.Advance(now) // send general query, start general query timer
	default: // Querier, "query timer expired"
		e.startQueryTimer(now)                                   // start general query timer
		return e.configured.Query(e.version, netip.Addr{}), true // send general query
	}
}

// startQueryTimer spaces the first queries by the Startup Query Interval.
func (e *Election) startQueryTimer(now deadline.Time) {
	interval := e.configured.QueryInterval
	if e.startupLeft > 1 {
		e.startupLeft--
		_, interval = e.configured.Startup()
	}
	e.nextQuery = now.Add(interval)
}
