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

	// The leader is the querier, unless this router is. The runner-up is the
	// last router heard that beats this one but not the leader. The RFC's
	// single timer cannot tell who queries after the leader has gone.
	leader, runnerUp rival
}

// A rival is a router with a lower address. The zero rival is nobody.
type rival struct {
	address netip.Addr
	stated  mld.Message // the QRV and QQI of its last query
	timers  mld.Timers
	expiry  deadline.Time // the Other Querier Present timer
}

func (r *rival) present() bool { return r.address.IsValid() }

// New returns an election in which this router only observes, until Start.
func New(version mld.Version, timers mld.Timers) *Election {
	return &Election{version: version, configured: timers}
}

// Start enters the election as querier, with the first start-up query due now.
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
func (e *Election) IsQuerier() bool { return e.address.IsValid() && !e.leader.present() }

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

// Hear takes a valid query of any kind and version.
func (e *Election) Hear(now deadline.Time, from netip.Addr, query *mld.Message) {
	if e.address.IsValid() && !from.Less(e.address) {
		return
	}
	e.startupLeft = 0
	timers := e.configured.Adopt(query)
	heard := rival{address: from, timers: timers, expiry: now.Add(timers.OtherQuerierTimeout())}
	heard.stated = mld.Message{Robustness: query.Robustness, QueryInterval: query.QueryInterval}
	if e.leader.present() && e.leader.address.Less(from) {
		e.runnerUp = heard
	} else {
		e.leader, e.runnerUp = heard, rival{}
	}
}

// Next returns when Advance has work to do.
func (e *Election) Next() deadline.Time {
	switch {
	case e.leader.present():
		return e.leader.expiry
	case e.address.IsValid():
		return e.nextQuery
	default:
		return deadline.Never
	}
}

// Advance runs the timers, and returns a General Query if one is due.
func (e *Election) Advance(now deadline.Time) (query mld.Message, send bool) {
	for e.leader.present() && e.leader.expiry <= now {
		e.leader, e.runnerUp = e.runnerUp, rival{}
		e.nextQuery = now
	}
	if !e.IsQuerier() || now < e.nextQuery {
		return mld.Message{}, false
	}
	interval := e.configured.QueryInterval
	if e.startupLeft > 1 {
		e.startupLeft--
		_, interval = e.configured.Startup()
	}
	e.nextQuery = now.Add(interval)
	return e.configured.Query(e.version, netip.Addr{}), true
}
