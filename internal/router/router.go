// Package router is the router side of MLD on one link. It joins the election
// to the membership table, and decides which input reaches them. Like them it
// is a pure state machine.
package router

import (
	"net/netip"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/discard"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/querier"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// Config holds the protocol settings of one link.
type Config struct {
	membership.Config
	Timers   mld.Timers
	SSMRange selector.Prefixes
}

// DefaultConfig returns MLDv2 with the RFCs' timers.
func DefaultConfig() Config {
	return Config{
		Config:   membership.Config{Version: mld.V2, MaxGroups: 65536, MaxSources: 1024},
		Timers:   mld.DefaultTimers(),
		SSMRange: mld.DefaultSSMRange(),
	}
}

// Output collects what a router gives back. Its owner drains it.
type Output struct {
	membership.Output
	Ignored []Ignored
}

// Reset empties o and keeps its buffers.
func (o *Output) Reset() {
	o.Changes, o.Messages, o.Ignored = o.Changes[:0], o.Messages[:0], o.Ignored[:0]
}

// Ignored describes a record that was not applied, or not in full.
type Ignored struct {
	Reason      discard.Reason
	From, Group netip.Addr
}

// Router is the state of one link. Until it has an address it sends nothing,
// and follows the queriers that it hears.
type Router struct {
	config   Config
	out      *Output
	election *querier.Election
	table    *membership.Table
	learned  deadline.Time // when learning ends; Never once it has
}

// New returns a router that appends to out.
func New(now deadline.Time, config Config, out *Output) *Router {
	return &Router{
		config:   config,
		out:      out,
		election: querier.New(config.Version, config.Timers),
		table:    membership.New(config.Config, config.Timers, &out.Output),
		// An observer has to wait for somebody else's queries.
		learned: now.Add(config.Timers.ListeningInterval()),
	}
}

// Election returns the link's election, for reading.
func (r *Router) Election() *querier.Election { return r.election }

// Table returns the link's groups.
func (r *Router) Table() *membership.Table { return r.table }

// Learning reports whether listeners may exist that have not had the time to report.
func (r *Router) Learning() bool { return r.learned != deadline.Never }

// SetAddress gives the router a link-local address to query from, or takes it
// away with the zero Addr. A new address starts the election again. Groups are kept.
func (r *Router) SetAddress(now deadline.Time, address netip.Addr) {
	switch {
	case address == r.election.Address():
		return
	case address.IsValid():
		r.election.Start(now, address)
		count, interval := r.config.Timers.Startup()
		r.learned = now.Add(time.Duration(count-1)*interval + r.config.Timers.QueryResponseInterval)
	default:
		r.election.Stop()
		r.table.CancelQueries()
	}
	r.AdvanceElection(now)
}

// Receive takes a packet that has passed the receive checks.
func (r *Router) Receive(now deadline.Time, packet *mld.Packet) {
	from := packet.Source
	switch packet.Type {
	case mld.QueryV1, mld.QueryV2:
		r.hearQuery(now, packet)
	case mld.ReportV1:
		if r.admit(from, &mld.Record{Type: mld.IsExclude, Group: packet.Group}) {
			r.note(r.table.ReportV1(now, from, packet.Group), from, packet.Group)
		}
	case mld.Done:
		// A Done ends an any-source join, and is admitted where that is.
		if r.admit(from, &mld.Record{Type: mld.IsExclude, Group: packet.Group}) {
			r.table.Done(now, from, packet.Group)
		}
	default:
		for i := range packet.Records {
			if record := &packet.Records[i]; r.admit(from, record) {
				r.note(r.table.Record(now, from, *record), from, record.Group)
			}
		}
	}
}

// Next returns when Advance has work to do.
func (r *Router) Next() deadline.Time {
	return min(r.election.Next(), r.table.Next(), r.learned)
}

// Advance runs the timers that are due. If they are many it stops early, and
// Next stays due.
func (r *Router) Advance(now deadline.Time) {
	r.AdvanceElection(now)
	r.table.Advance(now)
	if r.learned <= now {
		r.learned = deadline.Never
	}
}

func (r *Router) hearQuery(now deadline.Time, packet *mld.Packet) {
	if packet.Source == r.election.Address() {
		return // our own, reflected by the link
	}
	r.election.Hear(now, packet.Source, &packet.Message)
	r.AdvanceElection(now)
	r.table.HearQuery(now, &packet.Message)
}

// AdvanceElection is the part of Advance that sends General Queries.
func (r *Router) AdvanceElection(now deadline.Time) {
	if query, send := r.election.Advance(now); send {
		r.out.Messages = append(r.out.Messages, query)
	}
	r.table.SetRole(r.election.IsQuerier(), r.election.Timers())
}

func (r *Router) admit(from netip.Addr, record *mld.Record) bool {
	reason := record.Check()
	if reason == discard.None && record.Type.IsExclude() && r.config.SSMRange.Contains(record.Group) {
		reason = discard.AnySourceInSSMRange // RFC 4604 §3.1
	}
	r.note(reason, from, record.Group)
	return reason == discard.None
}

func (r *Router) note(reason discard.Reason, from, group netip.Addr) {
	if reason != discard.None {
		r.out.Ignored = append(r.out.Ignored, Ignored{Reason: reason, From: from, Group: group})
	}
}
