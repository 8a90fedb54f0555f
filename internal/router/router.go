// Package router is the router side of MLD on one link. It joins the election
// to the membership table, and decides which input reaches them. Like them it
// is a pure state machine.
package router

import (
	"net/netip"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/querier"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// Output collects what a router gives back. The caller drains it.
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
	config       Config
	ssmFlags     [16]bool // of config.SSMRange
	out          *Output
	address      netip.Addr
	election     *querier.Election
	table        TableView
	snapshot     *snapshot // promised to subscribers, and not yet copied
	static       map[netip.Addr]*staticGroup
	learningEnds deadline.Time // Never once learning has ended
}

// New returns a router that appends to out, starting with its static groups.
func New(now deadline.Time, config Config, out *Output) *Router {
	r := &Router{
		config:   config,
		ssmFlags: flagsOf(config.SSMRange),
		out:      out,
		election: querier.New(config.Version, config.Timers),
		static:   map[netip.Addr]*staticGroup{},
	}
	r.table = membership.New(config.Config, config.Timers, r.config.permits, &out.Output)
	// Without an address the router cannot ask, so it must wait for another router's queries.
	r.learnFor(now, config.Timers.ListeningInterval())
	r.setStatic(now, config.PermittedStatic(), notify.Policy)
	return r
}

// Election returns the link's election, for reading.
func (r *Router) Election() *querier.Election { return r.election }

// Table returns the groups that have been learned, without the static ones.
func (r *Router) Table() TableView { return r.table }

// Learning reports whether listeners may exist that have not had the time to report.
func (r *Router) Learning() bool { return r.learningEnds != deadline.Never }

func (r *Router) learnFor(now deadline.Time, d time.Duration) {
	r.learningEnds = now.Add(d)
	r.table.LearnUntil(r.learningEnds)
}

// SetAddress gives the router a link-local address to query from, or takes it
// away with the zero Addr. A new address starts the election again. Groups are kept.
func (r *Router) SetAddress(now deadline.Time, address netip.Addr) {
	if r.address = address; r.config.Passive {
		address = netip.Addr{}
	}
	switch {
	case address == r.election.Address():
		return
	case address.IsValid():
		r.election.Start(now, address)
		count, interval := r.config.Timers.Startup()
		r.learnFor(now, time.Duration(count-1)*interval+r.config.Timers.QueryResponseInterval)
	default:
		r.election.Stop()
		r.table.CancelQueries()
	}
	r.AdvanceElection(now)
}

// Receive takes a packet that has passed the receive checks.
func (r *Router) Receive(now deadline.Time, packet *mld.Packet) { r.receive(now, packet, false) }

// ReceiveOwn takes a report of this machine. Its leave is always checked with queries:
// it says nothing of the link's one host, and the kernel and the agent share an address.
func (r *Router) ReceiveOwn(now deadline.Time, packet *mld.Packet) {
	r.table.SetLeaveMode(membership.QueryOnLeave)
	r.receive(now, packet, false)
	r.table.SetLeaveMode(r.config.Leave)
}

// ReceiveExcess takes a packet that is over the link's rate limit. It may keep
// what is joined alive, but neither join nor leave.
func (r *Router) ReceiveExcess(now deadline.Time, packet *mld.Packet) { r.receive(now, packet, true) }

func (r *Router) receive(now deadline.Time, packet *mld.Packet, refreshOnly bool) {
	r.withTable(func(table *membership.Table) {
		if packet.Type.IsQuery() {
			r.hearQuery(now, table, packet)
		} else {
			r.hearReport(now, table, packet, refreshOnly)
		}
	})
}

func (r *Router) hearQuery(now deadline.Time, table *membership.Table, packet *mld.Packet) {
	if packet.Source == r.address {
		return // our own, reflected by the link
	}
	r.election.Hear(now, packet.Source, &packet.Message)
	r.AdvanceElection(now)
	table.HearQuery(now, &packet.Message)
}

// Next returns when Advance has work to do.
func (r *Router) Next() deadline.Time {
	return min(r.election.Next(), r.table.Next(), r.learningEnds)
}

// Advance runs the timers that are due. If they are many it stops early, and
// Next stays due.
func (r *Router) Advance(now deadline.Time) {
	r.AdvanceElection(now)
	r.withTable(func(table *membership.Table) { table.Advance(now) })
	if r.learningEnds <= now {
		r.learningEnds = deadline.Never
	}
}

// AdvanceElection is the part of Advance that sends General Queries.
func (r *Router) AdvanceElection(now deadline.Time) {
	if query, send := r.election.Advance(now); send {
		r.out.Messages = append(r.out.Messages, query)
	}
	r.table.SetRole(r.election.IsQuerier(), r.election.Timers())
}

// Close withdraws everything, static groups included.
func (r *Router) Close(now deadline.Time, reason notify.Reason) {
	r.withTable(func(table *membership.Table) {
		r.config.Static = nil
		table.Clear(reason)
	})
	r.setStatic(now, nil, reason)
}

// ClearGroups withdraws the selected groups that were learned, and asks for them
// again. It returns their number.
func (r *Router) ClearGroups(now deadline.Time, groups selector.Prefixes) (count int) {
	r.withTable(func(table *membership.Table) {
		for _, group := range table.Addresses() {
			if groups.Selects(group) {
				table.Withdraw(now, group, notify.Cleared, func(netip.Addr) bool { return false })
				count++
			}
		}
	})
	r.relearn(now, false)
	return count
}

// Relearn asks for every group again, as the link may now lead to other listeners.
func (r *Router) Relearn(now deadline.Time) { r.relearn(now, false) }

// relearn starts a new period of learning, and sends a General Query unless the
// caller just has. Even a non-querier sends it. Its address is higher than the
// querier's, so the election stays as it is.
func (r *Router) relearn(now deadline.Time, asked bool) {
	timers := r.election.Timers()
	wait := timers.ListeningInterval()
	if r.election.Address().IsValid() {
		wait = timers.QueryResponseInterval
		if !asked {
			r.out.Messages = append(r.out.Messages, timers.Query(r.config.Version, netip.Addr{}))
		}
	}
	if r.Learning() {
		wait = max(wait, r.learningEnds.Sub(now))
	}
	r.learnFor(now, wait)
}

// Reconfigure keeps all state that the new settings permit, withdraws the rest,
// and asks for what the old ones may have refused.
func (r *Router) Reconfigure(now deadline.Time, config Config) {
	old := r.config
	r.config, r.ssmFlags = config, flagsOf(config.SSMRange)
	r.setStatic(now, config.PermittedStatic(), notify.Policy)
	r.withTable(func(table *membership.Table) { table.Reconfigure(config.Config) })
	r.election.Reconfigure(now, config.Version, config.Timers)
	sent := len(r.out.Messages)
	r.SetAddress(now, r.address)
	r.AdvanceElection(now)
	r.relearn(now, len(r.out.Messages) > sent)

	r.withTable(func(table *membership.Table) {
		for _, group := range table.Addresses() {
			table.Withdraw(now, group, notify.Policy, func(source netip.Addr) bool { return config.permits(source, group) })
			// The table does not know whether an entry came from an SSM mapping or an
			// MLDv1 host. If those settings changed, it asks who still wants the group.
			mapped := config.mappedSources(group)
			mayBeV1 := len(mapped) > 0 || table.HasOlderHost(now, group)
			if !slices.Equal(old.mappedSources(group), mapped) || config.IgnoreV1 && !old.IgnoreV1 && mayBeV1 {
				table.QueryEverything(now, group)
			}
		}
	})
}
