package membership

import (
	"cmp"
	"net/netip"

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

// ListenerCount returns the number of tracked listeners, summed over all groups.
func (t *Table) ListenerCount() int { return t.tracking.listeners }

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
	before := g.tracked.size()
	if g.tracked == nil {
		if !t.hasRoom(trackingCost + listenerCost) {
			t.NoteRefusal(now)
			return discard.ListenerLimit
		}
		g.tracked = &trackedHosts{}
	}
	refusal := t.trackIn(now, g, from, record, version)
	t.tracking.replace(before, g.tracked.size())
	return refusal
}

func (t *Table) trackIn(now deadline.Time, g *group, from address, record mld.Record, version mld.Version) discard.Reason {
	hosts, expires := g.tracked, now.Add(t.listeningInterval)
	if version == mld.V1 && wantsTraffic(record) {
		hosts.incompleteUntil = max(hosts.incompleteUntil, expires)
	}
	l, known := hosts.listeners.values[from]
	growth := 0
	if !known {
		l, growth = &trackedHost{address: from, since: now}, listenerCost+mapEntryCost
	}
	t.out.Work += len(l.filter.Sources)
	updated := applyToHost(l.filter, record)
	growth += (len(updated.Sources) - len(l.filter.Sources)) * (listedCost + mapEntryCost)
	switch {
	case updated.IsNone() && known:
		hosts.remove(l)
	case updated.IsNone():
	case !known && t.tracking.listeners >= t.config.MaxListeners, len(updated.Sources) > t.config.MaxSources, growth > 0 && !t.hasRoom(growth):
		hosts.incompleteUntil = max(hosts.incompleteUntil, expires)
		return discard.ListenerLimit
	default:
		if !updated.Equal(l.filter) {
			hosts.setFilter(l, updated)
		}
		hosts.moveToBack(l)
		l.version, l.expires, hosts.latestExpiry = version, expires, max(hosts.latestExpiry, expires)
		t.expiries.Lower(g, expires)
	}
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

func (t *Table) forgetListeners(g *group) {
	t.tracking.replace(g.tracked.size(), trackingSize{})
	g.tracked = nil
}

// listenersPerExpiry bounds the listeners, and their sources, that one look at a group goes through.
const listenersPerExpiry = 256

// expireListeners forgets some of the listeners that have fallen silent, and trims some
// of the others. It returns when there is more to do.
func (t *Table) expireListeners(now deadline.Time, g *group) deadline.Time {
	hosts := g.tracked
	if hosts == nil {
		return deadline.Never
	}
	before, limit := hosts.size(), t.out.Work+listenersPerExpiry
	for hosts.first != nil && t.end(hosts.first.expires, false) <= now && t.out.Work < limit {
		t.out.Work += 1 + len(hosts.first.filter.Sources)
		hosts.remove(hosts.first)
	}
	unfinished := hosts.wantMoreThan(g) && t.trimListeners(g, limit)
	t.tracking.replace(before, hosts.size())
	switch {
	case unfinished:
		return now
	case hosts.first == nil:
		return deadline.Never
	default:
		return t.requeueAt(now, hosts.first.expires, false)
	}
}

// trimListeners takes from listeners what the group no longer has, since they must
// have left it unheard. It reports whether more remains to be taken.
func (t *Table) trimListeners(g *group, workLimit int) bool {
	hosts := g.tracked
	for left := len(hosts.listeners.values); left > 0 && t.out.Work < workLimit; left-- {
		l := cmp.Or(hosts.nextToTrim, hosts.first)
		hosts.nextToTrim = l.behind
		t.out.Work += 1 + len(l.filter.Sources)
		if !l.filter.Exclude {
			hosts.setFilter(l, filter.Filter{Sources: l.filter.Sources.Where(g.wants)})
		}
		if l.filter.IsNone() || l.filter.Exclude && !g.exclude {
			hosts.remove(l)
		}
	}
	return hosts.wantMoreThan(g)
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
	// An IS_EX deletes the sources that others asked for (RFC 3810 §7.4.1).
	// Only a query brings them back before the group falls to INCLUDE mode.
	return !g.tracked.wants(source) && (source != anySource || !g.tracked.includesUnknown(g))
}
