package client

import (
	"net/netip"
	"slices"
)

// difference collects changes, and orders them so that a source which is wanted both before and
// after is never unwanted in between.
type difference struct {
	joins, exclusions, liftedExclusions, leaves []Event
}

func (d *difference) add(m Membership, host netip.Addr) {
	list := &d.joins
	if m.Excluded {
		list = &d.exclusions
	}
	*list = append(*list, Event{Kind: Added, Membership: m, Host: host})
}

func (d *difference) remove(m Membership, reason Reason, host netip.Addr) {
	list := &d.leaves
	if m.Excluded {
		list = &d.liftedExclusions
	}
	*list = append(*list, Event{Kind: Removed, Membership: m, Reason: reason, Host: host})
}

// compare collects what turns before into the table of after.
func (d *difference) compare(before table, after *link) {
	reason := ReasonUnspecified
	if after.status.State.lost() {
		reason = ReasonLinkLoss
	}
	for _, e := range onlyIn(after.table, before) {
		d.add(e.on(after.status.Name), netip.Addr{})
	}
	for _, e := range onlyIn(before, after.table) {
		d.remove(e.on(after.status.Name), reason, netip.Addr{})
	}
}

func (d *difference) appendTo(events []Event) []Event {
	for _, list := range [...][]Event{d.joins, d.exclusions, d.liftedExclusions, d.leaves} {
		events = append(events, list...)
	}
	return events
}

// onlyIn returns the entries of a that b lacks, sorted.
func onlyIn(a, b table) []entry {
	var entries []entry
	for e := range a.all() {
		if !b.has(e) {
			entries = append(entries, e)
		}
	}
	slices.SortFunc(entries, compareEntries)
	return entries
}

// mergedChanges finds the net effect of a batch of events on tables that hold entries from before a
// snapshot. The events cannot be judged one by one: +(*,G) would seem to end a held exclusion,
// although the next event of the batch excludes the same source again.
type mergedChanges struct {
	touched []touchedEntry
	seen    map[linkEntry]bool
}

type linkEntry struct {
	link  *link
	entry entry
}

type touchedEntry struct {
	linkEntry
	wasPresent bool
	reason     Reason
	host       netip.Addr
}

// note must be called before the agent's change to e is made.
func (m *mergedChanges) note(l *link, e entry, reason Reason, host netip.Addr) {
	if m.seen == nil {
		m.seen = map[linkEntry]bool{}
	}
	for _, affected := range l.affectedBy(e) {
		if key := (linkEntry{l, affected}); !m.seen[key] {
			m.seen[key] = true
			m.touched = append(m.touched, touchedEntry{key, l.has(affected), reason, host})
		}
		reason = ReasonFilterChange // All but e itself change only as a consequence.
	}
}

func (m *mergedChanges) flush(events []Event) []Event {
	var changes difference
	for _, t := range m.touched {
		switch present := t.link.has(t.entry); {
		case present && !t.wasPresent:
			changes.add(t.entry.on(t.link.status.Name), t.host)
		case !present && t.wasPresent:
			changes.remove(t.entry.on(t.link.status.Name), t.reason, t.host)
		}
	}
	*m = mergedChanges{}
	return changes.appendTo(events)
}
