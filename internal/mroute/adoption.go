package mroute

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
)

// Streams holds the sources of each group.
type Streams map[netip.Addr]filter.Set

// adoption is the state of taking over an earlier agent's table.
type adoption struct {
	frozen      bool            // until InterfacesKnown, no entry is decided
	notYetAdded slotSet         // adopted, and not yet given to AddInterface
	inherited   map[int]Streams // by ifindex, until DropInherited
}

// adopt takes the kernel's slots and entries as they are.
func (t *Table) adopt(found *contents) {
	t.slots, t.used = found.slots, ^slotSet(0)
	t.adoption = adoption{frozen: true, inherited: map[int]Streams{}}
	for slot, ifindex := range t.slots {
		if ifindex != 0 {
			t.adoption.notYetAdded |= 1 << slot
			t.adoption.inherited[ifindex] = Streams{}
		}
	}
	// If the limit has been lowered, drop entries are the first to go.
	mostOutputs := func(a, b Route) int { return cmp.Compare(len(b.Outgoing), len(a.Outgoing)) }
	for _, old := range slices.SortedFunc(maps.Values(found.routes), mostOutputs) {
		if t.slotOf(old.Incoming) >= 0 && len(t.routes) < t.options.Limit {
			t.adoptRoute(old)
		} else if err := t.cache.remove(old.Key); err != nil {
			t.fail(err)
		}
	}
	for _, streams := range t.adoption.inherited {
		for group, sources := range streams {
			streams[group] = filter.NewSet(sources...)
		}
	}
}

func (t *Table) adoptRoute(old Route) {
	r := &route{
		key: old.Key, source: t.sourceFor(old.Source), arrival: old.Incoming, incoming: old.Incoming,
		entry: entry{parent: t.slotOf(old.Incoming)}, adopted: true, created: t.now, lastActive: t.now,
		meter: newMeter(reading{t.now, old.Packets, old.Bytes}),
	}
	for _, ifindex := range old.Outgoing {
		if slot := t.slotOf(ifindex); slot >= 0 {
			r.entry.outputs |= 1 << slot
			streams := t.adoption.inherited[ifindex]
			streams[old.Group] = append(streams[old.Group], old.Source)
		}
	}
	if r.entry.outputs != 0 {
		// The earlier agent had its reasons to accept the stream there.
		r.sentHere = true
		r.source.addSurprise(old.Incoming)
	}
	t.insert(r)
	t.rank(r, r.entry)
	t.checks.Set(r, t.now.Add(t.checkInterval()))
}

// InterfacesKnown says that every present interface has been added. An adopted
// table then loses the others, and its entries start to follow changes.
func (t *Table) InterfacesKnown(now deadline.Time) {
	if !t.adoption.frozen {
		return
	}
	t.now = now
	for slot, ifindex := range t.slots {
		if t.adoption.notYetAdded.has(slot) {
			t.RemoveInterface(now, ifindex)
		}
	}
	t.adoption.frozen = false
	t.updateAll()
}

// Inherited returns the streams that an earlier agent sent out of an interface,
// and which go there whatever Wants says. It is nil for an interface that was
// not adopted, and after DropInherited. The caller must not change it.
func (t *Table) Inherited(ifindex int) Streams { return t.adoption.inherited[ifindex] }

// DropInherited says that an interface's listeners are known, so Wants alone decides.
func (t *Table) DropInherited(now deadline.Time, ifindex int) {
	t.now = now
	for group := range t.adoption.inherited[ifindex] {
		t.postpone(scope{Group: group})
	}
	delete(t.adoption.inherited, ifindex)
}

func (t *Table) inherits(ifindex int, key Key) bool {
	return t.adoption.inherited[ifindex][key.Group].Has(key.Source) &&
		(t.options.Permits == nil || t.options.Permits(ifindex, key.Source, key.Group))
}
