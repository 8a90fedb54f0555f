// Package membership is a router's record of who listens to what on one link,
// for MLDv1 (RFC 2710 §6) and MLDv2 (RFC 3810 §7), with the specific queries
// that check on listeners. It is a pure state machine.
package membership

import (
	"net/netip"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

// expiryBudget bounds the work of one Advance, in groups and sources looked at,
// so that a mass expiry cannot hold up the caller's other duties.
const expiryBudget = 2048

// Config holds a table's settings.
type Config struct {
	Version    mld.Version
	MaxGroups  int
	MaxSources int // for each group

	TrackListeners bool
	MaxListeners   int // summed over all groups
	Leave          LeaveMode
}

// Output collects what a table gives back. The caller drains it.
type Output struct {
	Changes  []notify.Change
	Messages []mld.Message // to be sent now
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

	groups    index
	sources   int
	listeners int
	// Fast leave is safe only if every listener is tracked. It is therefore off
	// until the listeners have had time to report, and for a while after a
	// report was refused.
	learningEnds, untrackedUntil deadline.Time
	// Each group is queued at or before its earliest timer. A report does not move it, so expire
	// looks at the real timers and queues it again.
	expiries deadline.Queue[*group]
	pacer    pacer
}

// New returns an empty table of a non-querier, which appends to out.
//
// The caller applies its policy to each record first. The table needs permits
// only when a group falls back to INCLUDE mode, since a source that hosts merely
// blocked can then become wanted without any record that asks for it.
func New(config Config, timers mld.Timers, permits func(source, group netip.Addr) bool, out *Output) *Table {
	t := &Table{config: config, out: out, permits: permits}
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
	for budget := expiryBudget; budget > 0; {
		g, due := t.expiries.PopDue(now)
		if !due {
			break
		}
		budget -= 1 + len(g.sources)
		first, leaver := len(t.out.Changes), g.leaver()
		t.expire(now, g)
		t.blameExpiry(first, g, leaver)
	}
	t.sendQueries(now)
}

// create adds a group in the state INCLUDE({}). That state wants nothing, so the
// caller must go on to add a source or switch to EXCLUDE mode.
func (t *Table) create(now deadline.Time, key address) (*group, discard.Reason) {
	if t.groups.size >= t.config.MaxGroups {
		return nil, discard.GroupLimit
	}
	g := &group{address: key, created: now}
	t.groups.add(g)
	return g, discard.None
}

func (t *Table) delete(g *group) {
	t.groups.remove(g)
	t.expiries.Remove(g)
	t.forgetListeners(g)
	g.pending = nil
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
