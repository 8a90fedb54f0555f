// Package membership is a router's record of who listens to what on one link,
// for MLDv1 (RFC 2710 §6) and MLDv2 (RFC 3810 §7), with the specific queries
// that check on listeners. It is a pure state machine.
package membership

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

// Config holds a table's settings.
type Config struct {
	Version       mld.Version
	MaxGroups     int
	MaxSources    int // for each group
	MaxHostGroups int // routable groups that one host may hold; zero is no limit

	TrackListeners bool
	MaxListeners   int // summed over all groups
	Leave          LeaveMode
}

// Output collects what a table gives back. The caller drains it.
type Output struct {
	Changes  []notify.Change
	Messages []mld.Message // to be sent now
	Ignored  []Ignored
	// Work counts the groups, sources and listeners that were looked at. The caller
	// paces itself by it, and tests hold the cost of an input to it.
	Work int
}

// Reset empties o and keeps its buffers, unless one large input has made them huge.
func (o *Output) Reset() {
	if cap(o.Changes) > 4*SliceSize {
		o.Changes = nil
	}
	o.Changes, o.Messages, o.Ignored, o.Work = o.Changes[:0], o.Messages[:0], o.Ignored[:0], 0
}

// Ignored describes a record that was not applied, or not in full.
type Ignored struct {
	Reason      discard.Reason
	From, Group netip.Addr
}

// Table holds the groups of one link.
type Table struct {
	config Config
	out    *Output

	timers            mld.Timers
	listeningInterval time.Duration
	isQuerier         bool
	mtu               int

	permits func(source, group netip.Addr) bool

	groups     index
	hosts      hosts
	searchFrom int // the bucket at which the last search ended

	// What the table holds, and has charged to the budget.
	linkScopeGroups, sources, sourceRoom, checks int
	tracking                                     trackingSize
	budget                                       *Budget
	charged                                      int

	// No timer ends before these times: the first is for those that a query has lowered.
	checksHeld, timeoutsHeld deadline.Time
	// Fast leave is safe only if every listener is tracked. It is therefore off
	// until the listeners have had time to report, and for a while after a
	// report was refused.
	learningEnds, untrackedUntil deadline.Time
	// Each group is queued at or before its earliest timer. A report does not move it, so expire
	// looks at the real timers and queues it again.
	expiries deadline.Queue[*group]
	pacer    pacer
}

// New returns an empty table of a non-querier, which appends to out. A nil
// budget is one without a limit.
//
// The caller applies its policy to each record first. The table needs permits
// only when a group falls back to INCLUDE mode, since a source that hosts merely
// blocked can then become wanted without any record that asks for it.
func New(config Config, timers mld.Timers, permits func(source, group netip.Addr) bool, budget *Budget, out *Output) *Table {
	if budget == nil {
		budget = &Budget{Limit: math.MaxInt}
	}
	t := &Table{config: config, out: out, permits: permits, budget: budget}
	t.SetRole(false, timers)
	return t
}

// SetRole states the election's outcome. Running timers keep their deadlines.
func (t *Table) SetRole(querier bool, timers mld.Timers) {
	// A deposed MLDv2 querier falls silent (RFC 3810 §7.6.2). An MLDv1 one
	// finishes the checks that it began (RFC 2710 §6).
	if t.isQuerier && !querier && t.config.Version == mld.V2 {
		t.CancelQueries()
	}
	t.isQuerier, t.timers, t.listeningInterval = querier, timers, timers.ListeningInterval()
}

// SetMTU states the size at which queries are split.
func (t *Table) SetMTU(mtu int) { t.mtu = mtu }

// HearQuery lowers timers for another router's specific query.
func (t *Table) HearQuery(now deadline.Time, query *mld.Message) {
	g := t.groups.get(query.Group.As16())
	switch {
	case g == nil:
	case t.config.Version == mld.V1:
		t.hearQueryV1(now, g, query)
	default:
		t.hearQueryV2(now, g, query)
	}
}

// Next returns when Advance has work to do.
func (t *Table) Next() deadline.Time { return min(t.expiries.Next(), t.pacer.next()) }

// Advance runs the timers that are due. If they are many it stops early, and
// Next stays due.
func (t *Table) Advance(now deadline.Time) {
	for limit := t.out.Work + SliceSize; t.out.Work < limit; {
		g, due := t.expiries.PopDue(now)
		if !due {
			break
		}
		first, leaver := len(t.out.Changes), g.leaver()
		t.expire(now, g)
		t.blameExpiry(first, g, leaver)
	}
	t.sendQueries(now)
}

// create adds a group in the state INCLUDE({}). That state wants nothing, so the
// caller must go on to add a source or switch to EXCLUDE mode.
func (t *Table) create(now deadline.Time, key, from address) (*group, discard.Reason) {
	routable := mld.IsRoutable(key.addr())
	switch {
	case t.config.MaxHostGroups > 0 && t.isAtHostLimit(t.hosts.lookUp(from), key):
		return nil, discard.HostLimit
	case t.groups.size >= t.config.MaxGroups && !t.makeRoomForGroup(now, t.hosts.lookUp(from), routable):
		return nil, discard.GroupLimit
	case !t.mayTake(t.budget.CostOf(1, 0), from, key):
		return nil, discard.MemoryLimit
	}
	g := &group{address: key, created: now}
	t.groups.add(g)
	t.hosts.hold(g, from)
	if !routable {
		t.linkScopeGroups++
	}
	return g, discard.None
}

// remove withdraws a group's entries, and deletes it.
func (t *Table) remove(g *group, reason notify.Reason) {
	t.out.Changes = g.appendRemovals(t.out.Changes, reason)
	t.delete(g)
}

func (t *Table) delete(g *group) {
	t.endCheck(g)
	t.forgetListeners(g)
	t.hosts.release(g)
	t.setSources(g, nil)
	t.expiries.Remove(g)
	if !g.isRoutable() {
		t.linkScopeGroups--
	}
	if t.groups.remove(g); t.groups.size == 0 {
		t.hosts, t.expiries = hosts{}, deadline.Queue[*group]{}
	}
}

// blame names the host that caused the changes from index first on.
func (t *Table) blame(first int, host address) {
	for i := first; i < len(t.out.Changes); i++ {
		t.out.Changes[i].Host = notify.Host(host)
	}
}

// blameExpiry is blame for the changes of expire. Which host has fallen silent is
// known only if the whole group has gone.
func (t *Table) blameExpiry(first int, g *group, leaver address) {
	switch timedOut := slices.ContainsFunc(t.out.Changes[first:], func(c notify.Change) bool { return c.Reason == notify.Timeout }); {
	case !timedOut:
		t.blame(first, leaver)
	case g.isEmpty():
		t.blame(first, g.lastReporter)
	}
}

func (t *Table) added(g *group, source netip.Addr, excluded bool) {
	t.out.Changes = append(t.out.Changes, notify.Change{Group: g.address.addr(), Source: source, Excluded: excluded})
}

func (t *Table) removed(g *group, source netip.Addr, excluded bool, reason notify.Reason) {
	t.out.Changes = append(t.out.Changes, notify.Change{
		Group: g.address.addr(), Source: source, Excluded: excluded, Op: notify.Remove, Reason: reason,
	})
}
