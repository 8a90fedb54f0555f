package membership

import (
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
)

// trackedHosts holds the listeners of one group. It is used only to skip the
// queries after a leave. The group's state still follows the RFC's tables.
//
// It counts who wants what, so that a leave needs no look at the other listeners.
type trackedHosts struct {
	listeners    addressMap[*trackedHost]
	latestExpiry deadline.Time // no listener's is later
	// The listeners are also in a list, the one heard longest ago first.
	first, last *trackedHost
	// nextToTrim is where trimListeners goes on. Nil is the start.
	nextToTrim *trackedHost

	anySource          int // the listeners in EXCLUDE mode
	included, excluded sourceCounts
	listed             int // the sum of both counts

	// Until this time the map may lack some listeners. Either one did not fit, or
	// one speaks MLDv1, whose hosts keep quiet when another has reported.
	incompleteUntil deadline.Time
}

type trackedHost struct {
	address        address
	filter         filter.Filter
	version        mld.Version
	since, expires deadline.Time
	ahead, behind  *trackedHost
}

// sourceCounts holds how many listeners list each source.
type sourceCounts struct{ addressMap[int32] }

func (c *sourceCounts) add(source netip.Addr, change int32) {
	key := source.As16()
	if count := c.values[key] + change; count == 0 {
		c.delete(key)
	} else {
		c.set(key, count)
	}
}

func (h *trackedHosts) countsOf(f filter.Filter) *sourceCounts {
	if f.Exclude {
		return &h.excluded
	}
	return &h.included
}

// setFilter changes a listener's filter, and the counts with it.
func (h *trackedHosts) setFilter(l *trackedHost, f filter.Filter) {
	removed, added := l.filter.Sources, f.Sources
	switch {
	case l.filter.Exclude == f.Exclude:
		removed, added = removed.Minus(f.Sources), added.Minus(l.filter.Sources)
	case f.Exclude:
		h.anySource++
	default:
		h.anySource--
	}
	for _, source := range removed {
		h.countsOf(l.filter).add(source, -1)
	}
	for _, source := range added {
		h.countsOf(f).add(source, +1)
	}
	h.listed += len(added) - len(removed)
	l.filter = f
}

// wants reports whether any listener wants a source. The zero source stands for the any-source join.
func (h *trackedHosts) wants(source netip.Addr) bool {
	if source == anySource {
		return h.anySource > 0
	}
	return h.included.values[source.As16()] > 0 || h.anySource > int(h.excluded.values[source.As16()])
}

// includesUnknown reports whether a listener asks for a source that the group lacks.
// It stops at the first, so it looks at no more sources than the group has.
func (h *trackedHosts) includesUnknown(g *group) bool {
	for source := range h.included.values {
		if g.find(source.addr()) == nil {
			return true
		}
	}
	return false
}

// wantMoreThan reports whether some listener still seems to want what the group has dropped.
func (h *trackedHosts) wantMoreThan(g *group) bool {
	if !g.exclude {
		return h.anySource > 0 || h.includesUnknown(g)
	}
	return slices.ContainsFunc(g.sources, func(s source) bool { return s.excluded && h.included.values[s.address] > 0 })
}

// moveToBack also adds a listener that is not in the list.
func (h *trackedHosts) moveToBack(l *trackedHost) {
	if h.listeners.values[l.address] == nil {
		h.listeners.set(l.address, l)
	} else {
		h.unlink(l)
	}
	if l.ahead = h.last; h.last == nil {
		h.first = l
	} else {
		h.last.behind = l
	}
	h.last = l
}

func (h *trackedHosts) unlink(l *trackedHost) {
	if h.nextToTrim == l {
		h.nextToTrim = l.behind
	}
	if l.ahead == nil {
		h.first = l.behind
	} else {
		l.ahead.behind = l.behind
	}
	if l.behind == nil {
		h.last = l.ahead
	} else {
		l.behind.ahead = l.ahead
	}
	l.ahead, l.behind = nil, nil
}

func (h *trackedHosts) remove(l *trackedHost) {
	h.setFilter(l, filter.Filter{})
	h.unlink(l)
	h.listeners.delete(l.address)
}

// trackingSize is how much tracking holds, for one group or for a table.
type trackingSize struct{ groups, listeners, listed, mapEntries int }

func (h *trackedHosts) size() trackingSize {
	if h == nil {
		return trackingSize{}
	}
	return trackingSize{1, len(h.listeners.values), h.listed, h.listeners.room + h.included.room + h.excluded.room}
}

// replace changes a sum from holding one size to holding another.
func (s *trackingSize) replace(from, to trackingSize) {
	s.groups += to.groups - from.groups
	s.listeners += to.listeners - from.listeners
	s.listed += to.listed - from.listed
	s.mapEntries += to.mapEntries - from.mapEntries
}

func (s trackingSize) cost() int {
	return s.groups*trackingCost + s.listeners*listenerCost + s.listed*listedCost + s.mapEntries*mapEntryCost
}
