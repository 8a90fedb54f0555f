package membership

import (
	"bytes"
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

// address is a netip.Addr without its pointer: a third smaller, and of no
// interest to the garbage collector.
type address [16]byte

func (a address) addr() netip.Addr { return netip.AddrFrom16(a) }

// anySource stands for the * of (*,G).
var anySource netip.Addr

// group is the state of RFC 3810 §7.2. An MLDv1 group is EXCLUDE({},{}).
type group struct {
	deadline.Position
	exclude bool // the filter mode
	// checking is set once a specific query has lowered the filter timer, until a report arrives.
	// It is RFC 2710's state Checking Listeners.
	checking bool
	holding  holding

	address        address
	next           *group // in its bucket of the index
	lastReporter   address
	created        deadline.Time
	filterTimer    deadline.Time // zero in INCLUDE mode
	olderHostTimer deadline.Time // an MLDv1 listener is present until then
	sources        []source      // sorted by address
	check          *check        // nil unless a leave is being checked
	tracked        *trackedHosts // nil unless listeners are tracked
}

type source struct {
	address address
	timer   deadline.Time
	// excluded puts the source in the Exclude List (Y), where no timer runs.
	excluded bool
	// checking is set once a specific query has lowered the timer, until a report arrives.
	checking bool
	// unasked is set while the source's first query waits for the pacer.
	unasked     bool
	queriesLeft uint8
	// listed is a scratch mark: the record at hand names the source.
	listed bool
	shared bool // more than one host has asked for it
	tag    sourceTag
}

func (g *group) isRoutable() bool { return g.address[1]&0x0f > mld.LinkScope }

// search returns where a source is, or where it belongs.
func (g *group) search(a netip.Addr) (int, bool) {
	key := a.As16()
	low, high := 0, len(g.sources)
	for low < high { // slices.BinarySearchFunc would copy each source that it visits
		middle := (low + high) / 2
		if bytes.Compare(g.sources[middle].address[:], key[:]) < 0 {
			low = middle + 1
		} else {
			high = middle
		}
	}
	return low, low < len(g.sources) && g.sources[low].address == key
}

// find returns a source, or nil. The pointer holds until the list changes.
func (g *group) find(a netip.Addr) *source {
	if i, found := g.search(a); found {
		return &g.sources[i]
	}
	return nil
}

// isEmpty reports whether the group is in the state INCLUDE({}), which wants nothing.
func (g *group) isEmpty() bool { return !g.exclude && len(g.sources) == 0 }

// wants applies the forwarding rules of RFC 3810 §7.3.
func (g *group) wants(source netip.Addr) bool {
	if s := g.find(source); s != nil {
		return !s.excluded
	}
	return g.exclude
}

// markListed sets listed on just the given sources.
func (g *group) markListed(sources []netip.Addr) {
	for i := range g.sources {
		g.sources[i].listed = false
	}
	for _, a := range sources {
		if s := g.find(a); s != nil {
			s.listed = true
		}
	}
}

// insertSource adds s at position i, unless a limit forbids it.
func (t *Table) insertSource(g *group, i int, s source, from address) discard.Reason {
	size := t.budget.Upstreams * RelayedSourceCost
	if len(g.sources) == cap(g.sources) {
		size += max(cap(g.sources), 1) * sourceCost
	}
	switch {
	case len(g.sources) >= t.config.MaxSources:
		return discard.SourceLimit
	case size > 0 && !t.mayTake(size, from, g.address):
		return discard.MemoryLimit
	}
	s.tag = tagOf(from)
	t.hosts.countSource(g, &s, +1)
	t.setSources(g, slices.Insert(g.sources, i, s))
	return discard.None
}

func (t *Table) deleteSources(g *group, doomed func(source) bool) {
	t.out.Work += len(g.sources)
	kept := slices.DeleteFunc(g.sources, func(s source) bool {
		if !doomed(s) {
			return false
		}
		t.hosts.countSource(g, &s, -1)
		return true
	})
	if len(kept) <= cap(kept)/4 {
		kept = append([]source(nil), kept...)
	}
	t.setSources(g, kept)
}

// setSources keeps the counts in step with a group's list.
func (t *Table) setSources(g *group, sources []source) {
	t.sources += len(sources) - len(g.sources)
	t.sourceRoom += cap(sources) - cap(g.sources)
	g.sources = sources
}

// appendEntries describes the group to routing.
func (g *group) appendEntries(entries []notify.Change) []notify.Change {
	group := g.address.addr()
	if g.exclude {
		entries = append(entries, notify.Change{Group: group})
	}
	for i := range g.sources {
		if s := &g.sources[i]; s.excluded || !g.exclude {
			entries = append(entries, notify.Change{Group: group, Source: s.address.addr(), Excluded: s.excluded})
		}
	}
	return entries
}

// appendRemovals undoes appendEntries, last entry first.
func (g *group) appendRemovals(changes []notify.Change, reason notify.Reason) []notify.Change {
	start := len(changes)
	changes = g.appendEntries(changes)
	removals := changes[start:]
	slices.Reverse(removals)
	for i := range removals {
		removals[i].Op, removals[i].Reason = notify.Remove, reason
	}
	return changes
}

func expiryReason(checking bool) notify.Reason {
	if checking {
		return notify.Leave
	}
	return notify.Timeout
}
