// Package router is the router side of MLD on one link. It joins the election
// to the membership table, and decides which input reaches them. Like them it
// is a pure state machine.
package router

import (
	"math"
	"net/netip"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/querier"
)

// Router is the state of one link. Until it has an address it sends nothing,
// and follows the queriers that it hears.
type Router struct {
	config       Config
	ssmFlags     [16]bool // of config.SSMRange
	out          *membership.Output
	address      netip.Addr
	election     *querier.Election
	table        TableView
	sweeps       []*Sweep
	shortening   *Sweep        // the last that shortenTimers has started
	shortenAgain bool          // another is to follow it
	longestTimer time.Duration // what they shorten timers to
	closing      bool
	static       map[netip.Addr]*staticGroup
	learningEnds deadline.Time // Never once learning has ended

	// The election's outcome, as followElection last saw it.
	wasQuerier        bool
	listeningInterval time.Duration
	lastGeneralQuery  deadline.Time
	slowAnswersDue    deadline.Time // zero unless that query gave more time than ours do
	generalQueryDue   deadline.Time // from the querier, while that is another router
	unasked           bool          // that time has passed
	resumed           bool          // after a pause, and has yet to ask
}

// New returns a router that appends to out, starting with its static groups. A nil
// budget is one without a limit.
func New(now deadline.Time, config Config, budget *membership.Budget, out *membership.Output) *Router {
	r := &Router{
		config:   config,
		ssmFlags: flagsOf(config.SSMRange),
		out:      out,
		election: querier.New(config.Version, config.Timers),
		static:   map[netip.Addr]*staticGroup{},
	}
	r.table = membership.New(config.Config, config.Timers, r.config.permits, budget, out)
	r.listeningInterval, r.generalQueryDue = config.Timers.ListeningInterval(), deadline.Never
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

func (r *Router) learningLeft(now deadline.Time) time.Duration {
	if !r.Learning() {
		return 0
	}
	return r.learningEnds.Sub(now)
}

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
func (r *Router) Receive(now deadline.Time, packet *mld.Packet) {
	r.ReceiveSome(now, packet, false, math.MaxInt)
}

// ReceiveOwn takes a report of this machine. Its leave is always checked with queries:
// it says nothing of the link's one host, and the kernel and the agent share an address.
func (r *Router) ReceiveOwn(now deadline.Time, packet *mld.Packet) {
	r.table.SetLeaveMode(membership.QueryOnLeave)
	r.Receive(now, packet)
	r.table.SetLeaveMode(r.config.Leave)
}

// ReceiveExcess takes a packet that is over the link's rate limit. It may keep
// what is joined alive, but neither join nor leave.
func (r *Router) ReceiveExcess(now deadline.Time, packet *mld.Packet) {
	r.ReceiveSome(now, packet, true, math.MaxInt)
}

// ReceiveSome is Receive, or with excess ReceiveExcess, but stops between two records once
// it has done so much work. It returns the number of records that it has applied.
func (r *Router) ReceiveSome(now deadline.Time, packet *mld.Packet, excess bool, work int) (applied int) {
	if packet.Type.IsQuery() {
		r.hearQuery(now, packet)
	} else {
		r.withTable(func(table *membership.Table) { applied = r.hearReport(now, table, packet, excess, work) })
	}
	return applied
}

func (r *Router) hearQuery(now deadline.Time, packet *mld.Packet) {
	if packet.Source == r.address {
		return // our own, reflected by the link
	}
	r.election.Hear(now, packet.Source, &packet.Message)
	if !packet.Group.IsValid() {
		r.followElection(now, &packet.Message)
		if packet.Source != r.election.Querier() {
			r.prolongHold(now, min(packet.MaxResponseDelay, r.config.Timers.QueryResponseInterval))
		}
	}
	r.AdvanceElection(now)
	r.withTable(func(table *membership.Table) { table.HearQuery(now, &packet.Message) })
}

// Next returns when Advance has work to do.
func (r *Router) Next() deadline.Time {
	if len(r.sweeps) > 0 || r.resumed {
		return deadline.AtOnce
	}
	return min(r.election.Next(), r.table.Next(), r.learningEnds, r.generalQueryDue)
}

// Advance runs the timers that are due. If they are many it stops early, and
// Next stays due.
func (r *Router) Advance(now deadline.Time) {
	if len(r.sweeps) > 0 {
		r.advanceSweep(now)
	}
	if r.closing {
		return
	}
	r.AdvanceElection(now)
	r.withTable(func(table *membership.Table) { table.Advance(now) })
	if r.learningEnds <= now {
		r.learningEnds = deadline.Never
	}
}

// AdvanceElection is the part of Advance that sends General Queries.
func (r *Router) AdvanceElection(now deadline.Time) {
	query, send := r.election.Advance(now)
	if send {
		r.hurryTakeover(now, &query)
		r.out.Messages = append(r.out.Messages, query)
		r.followElection(now, &query)
	} else {
		r.followElection(now, nil)
	}
	r.askAfterPause(now, send)
}

// Relearn asks for every group again, as the link may now lead to other listeners.
func (r *Router) Relearn(now deadline.Time) { r.relearn(now, false) }

// relearn starts a new period of learning.
func (r *Router) relearn(now deadline.Time, asked bool) {
	r.learnFor(now, max(r.ask(now, asked), r.learningLeft(now)))
}

// ask sends a General Query unless the caller just has, and returns how long the
// answers may take. Even a non-querier sends it. Its address is higher than the
// querier's, so the election stays as it is.
func (r *Router) ask(now deadline.Time, asked bool) time.Duration {
	timers := r.election.Timers()
	if !r.election.Address().IsValid() {
		return timers.ListeningInterval() // it must wait for another router's queries
	}
	if !asked {
		r.out.Messages = append(r.out.Messages, timers.Query(r.config.Version, netip.Addr{}))
		r.prolongHold(now, timers.QueryResponseInterval)
	}
	return timers.QueryResponseInterval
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
	wait := r.ask(now, len(r.out.Messages) > sent)
	r.learnFor(now, max(wait, r.learningLeft(now)))
	if config.Timers != old.Timers || config.Passive != old.Passive || config.Version != old.Version {
		r.holdTimeouts(answeredBy(now, wait))
	}
	r.enforceSettings(now, old)
}
