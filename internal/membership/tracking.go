package membership

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
)

// LeaveMode says what follows a leave.
type LeaveMode uint8

// The leave modes.
const (
	// QueryOnLeave asks who else listens, as the RFCs prescribe.
	QueryOnLeave LeaveMode = iota
	// FastLeave prunes at once when tracking proves that nobody else listens,
	// and otherwise asks. It needs TrackListeners.
	FastLeave
	// ImmediateLeave always prunes at once. It is for links with one host.
	ImmediateLeave
)

// trackedHosts holds the listeners of one group. It is used only to skip the
// queries after a leave. The group's state still follows the RFC's tables.
type trackedHosts struct {
	listeners map[address]*trackedHost
	// Until this time the map may lack some listeners. Either one did not fit, or
	// one speaks MLDv1, whose hosts keep quiet when another has reported.
	incompleteUntil deadline.Time
}

type trackedHost struct {
	filter         filter.Filter
	version        mld.Version
	since, expires deadline.Time
}

// Listener describes one host's interest in a group.
type Listener struct {
	Address           netip.Addr
	Filter            filter.Filter
	Version           mld.Version
	Uptime, ExpiresIn time.Duration
}

// Listeners returns the tracked listeners of a group, sorted by address.
func (t *Table) Listeners(now deadline.Time, group netip.Addr) []Listener {
	g := t.groups.get(group.As16())
	if g == nil || g.tracked == nil {
		return nil
	}
	views := make([]Listener, 0, len(g.tracked.listeners))
	for host, l := range g.tracked.listeners {
		views = append(views, Listener{
			Address: host.addr(), Filter: l.filter, Version: l.version,
			Uptime: now.Sub(l.since), ExpiresIn: max(0, l.expires.Sub(now)),
		})
	}
	slices.SortFunc(views, func(a, b Listener) int { return a.Address.Compare(b.Address) })
	return views
}

// ListenerCount returns the number of tracked listeners, summed over all groups.
func (t *Table) ListenerCount() int { return t.listeners }

// LearnUntil suspends fast leave until every listener has had the chance to report.
func (t *Table) LearnUntil(end deadline.Time) { t.learningEnds = end }

// SetLeaveMode changes what follows a leave.
func (t *Table) SetLeaveMode(mode LeaveMode) { t.config.Leave = mode }

// NoteRefusal turns fast leave off for one listening interval. The sender of a
// refused report is not tracked, yet it gets the stream if another host joins.
// That host's leave must not cut it off without a query.
func (t *Table) NoteRefusal(now deadline.Time) {
	t.untrackedUntil = max(t.untrackedUntil, now.Add(t.listeningInterval))
}

// track notes what a record tells of its sender.
func (t *Table) track(now deadline.Time, g *group, from address, record mld.Record, version mld.Version) discard.Reason {
	if !t.config.TrackListeners {
		return discard.None
	}
	if g.tracked == nil {
		g.tracked = &trackedHosts{listeners: map[address]*trackedHost{}}
	}
	expires := now.Add(t.listeningInterval)
	if version == mld.V1 && wantsTraffic(record) {
		g.tracked.incompleteUntil = expires
	}
	l, known := g.tracked.listeners[from]
	if !known {
		l = &trackedHost{since: now}
	}
	updated := applyToHost(l.filter, record)
	switch {
	case updated.IsNone():
		t.forgetListener(g, from)
		return discard.None
	case !known && t.listeners >= t.config.MaxListeners, len(updated.Sources) > t.config.MaxSources:
		g.tracked.incompleteUntil = expires
		return discard.ListenerLimit
	case !known:
		g.tracked.listeners[from] = l
		t.listeners++
	}
	l.filter, l.version, l.expires = updated, version, expires
	t.expiries.Lower(g, expires)
	return discard.None
}

// applyToHost returns a host's filter after a record from it. A list of wanted
// sources may be partial, as an answer to a specific query or split at the MTU.
func applyToHost(old filter.Filter, record mld.Record) filter.Filter {
	listed := filter.Filter{Exclude: record.Type.IsExclude(), Sources: filter.NewSet(record.Sources...)}
	switch {
	case listed.Exclude, record.Type == mld.ToInclude && (old.Exclude || listed.IsNone()):
		return listed
	case record.Type != mld.Block:
		return old.Merge(listed)
	case old.Exclude:
		return filter.Filter{Exclude: true, Sources: old.Sources.Union(listed.Sources)}
	default:
		return filter.Filter{Sources: old.Sources.Minus(listed.Sources)}
	}
}

func (t *Table) forgetListener(g *group, host address) {
	if _, known := g.tracked.listeners[host]; known {
		delete(g.tracked.listeners, host)
		t.listeners--
	}
}

func (t *Table) forgetListeners(g *group) {
	if g.tracked != nil {
		t.listeners -= len(g.tracked.listeners)
		g.tracked = nil
	}
}

// expireListeners forgets the listeners that have fallen silent, and takes from
// the others the sources that the group no longer has. It returns when the next
// listener expires.
func (t *Table) expireListeners(now deadline.Time, g *group) deadline.Time {
	next := deadline.Never
	if g.tracked == nil {
		return next
	}
	for host, l := range g.tracked.listeners {
		if !l.filter.Exclude {
			l.filter.Sources = l.filter.Sources.Where(g.wants)
		}
		if l.expires <= now || l.filter.IsNone() || l.filter.Exclude && !g.exclude {
			t.forgetListener(g, host)
		} else {
			next = min(next, l.expires)
		}
	}
	return next
}

// prunesAtOnce reports whether a source can be dropped without a query. The zero
// source stands for the any-source join.
func (t *Table) prunesAtOnce(now deadline.Time, g *group, source netip.Addr) bool {
	if t.config.Leave != FastLeave {
		return t.config.Leave == ImmediateLeave
	}
	if g.tracked == nil || now < max(t.learningEnds, t.untrackedUntil, g.tracked.incompleteUntil, g.olderHostTimer) {
		return false
	}
	for l := range maps.Values(g.tracked.listeners) {
		if l.filter.Wants(source) {
			return false
		}
		// An IS_EX deletes the sources that others asked for (RFC 3810 §7.4.1).
		// Only a query brings them back before the group falls to INCLUDE mode.
		if source == anySource && slices.ContainsFunc(l.filter.Sources, func(a netip.Addr) bool { return g.find(a) == nil }) {
			return false
		}
	}
	return true
}
