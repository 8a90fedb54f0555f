package client

import (
	"bytes"
	"cmp"
	"iter"
	"net/netip"
)

// entry is a Membership within one interface, free of pointers so that the
// garbage collector need not scan a million of them.
type entry struct {
	group, source [16]byte
	kind          entryKind
}

type entryKind uint8

const (
	anySource entryKind = iota
	includedSource
	excludedSource
)

func entryOf(m Membership) entry {
	e := entry{group: m.Group.As16(), source: m.Source.As16(), kind: includedSource}
	switch {
	case m.AnySource():
		e.kind = anySource
	case m.Excluded:
		e.kind = excludedSource
	}
	return e
}

func (e entry) on(name string) Membership {
	m := Membership{Interface: name, Group: netip.AddrFrom16(e.group), Excluded: e.kind == excludedSource}
	if e.kind != anySource {
		m.Source = netip.AddrFrom16(e.source)
	}
	return m
}

func (e entry) as(kind entryKind) entry {
	e.kind = kind
	return e
}

func compareEntries(a, b entry) int {
	if order := bytes.Compare(a.group[:], b.group[:]); order != 0 {
		return order
	}
	return cmp.Or(bytes.Compare(a.source[:], b.source[:]), cmp.Compare(a.kind, b.kind))
}

type entrySet map[entry]bool

// wants reports whether the set asks for the traffic of e's source and group.
func (s entrySet) wants(e entry) bool {
	return s[e.as(includedSource)] || s[entry{group: e.group, kind: anySource}] && !s[e.as(excludedSource)]
}

// table is the memberships of one interface. After a restart the agent is learning, and some
// listeners have not reported yet. Until they have had time to, the table also holds the entries
// from before the snapshot.
type table struct {
	current        entrySet
	held           entrySet // Nil unless something is held.
	heldExclusions map[[16]byte][]entry
}

// hold keeps what previous wants until the table is replaced.
func (t *table) hold(previous table) {
	for e := range previous.all() {
		if t.held == nil {
			t.held, t.heldExclusions = entrySet{}, map[[16]byte][]entry{}
		}
		t.held[e] = true
		if e.kind == excludedSource {
			t.heldExclusions[e.group] = append(t.heldExclusions[e.group], e)
		}
	}
}

// has reports whether e is in the merge of the current and the held entries. The merge wants all
// traffic that either set wants, so a source stays excluded only if neither wants it.
func (t *table) has(e entry) bool {
	switch {
	case t.held == nil:
		return t.current[e]
	case e.kind == excludedSource && (t.current.wants(e) || t.held.wants(e)):
		return false
	default:
		return t.current[e] || t.held[e]
	}
}

// affectedBy lists the entries for which has may change when the agent adds or removes e.
func (t *table) affectedBy(e entry) []entry {
	if e.kind == anySource {
		return append([]entry{e}, t.heldExclusions[e.group]...)
	}
	return []entry{e, e.as(excludedSource)}
}

func (t *table) set(e entry, present bool) {
	if !present {
		delete(t.current, e)
		return
	}
	if t.current == nil {
		t.current = entrySet{}
	}
	t.current[e] = true
}

func (t *table) all() iter.Seq[entry] {
	return func(yield func(entry) bool) {
		for e := range t.current {
			if (t.held == nil || t.has(e)) && !yield(e) {
				return
			}
		}
		for e := range t.held {
			if !t.current[e] && t.has(e) && !yield(e) {
				return
			}
		}
	}
}
