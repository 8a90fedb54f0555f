// Package filter is the algebra of source filters (RFC 3810 §4).
package filter

import (
	"net/netip"
	"slices"
)

// Filter says which sources of a group are wanted. The zero Filter, INCLUDE({}),
// wants none. Filters are values: nothing writes to a Set once it is made.
type Filter struct {
	Exclude bool
	Sources Set
}

// Any wants every source.
var Any = Filter{Exclude: true}

// IsNone reports whether f wants nothing.
func (f Filter) IsNone() bool { return !f.Exclude && len(f.Sources) == 0 }

// Wants reports whether f lets source through.
func (f Filter) Wants(source netip.Addr) bool { return f.Sources.Has(source) != f.Exclude }

// Equal reports whether f and g want the same.
func (f Filter) Equal(g Filter) bool {
	return f.Exclude == g.Exclude && slices.Equal(f.Sources, g.Sources)
}

// Merge returns the filter that wants what f or g does (RFC 3810 §4.2, RFC 4605 §4.1).
func (f Filter) Merge(g Filter) Filter {
	switch {
	case f.Exclude && g.Exclude:
		return Filter{Exclude: true, Sources: f.Sources.Intersect(g.Sources)}
	case f.Exclude:
		return Filter{Exclude: true, Sources: f.Sources.Minus(g.Sources)}
	case g.Exclude:
		return g.Merge(f)
	default:
		return Filter{Sources: f.Sources.Union(g.Sources)}
	}
}

// Set is a sorted list of distinct addresses.
type Set []netip.Addr

// NewSet returns the set of the given addresses, and leaves them as they are.
func NewSet(addresses ...netip.Addr) Set {
	set := slices.Compact(slices.SortedFunc(slices.Values(addresses), netip.Addr.Compare))
	if len(set) < len(addresses) {
		return slices.Clone(set) // so that repeats take no memory
	}
	return set
}

// Has reports whether address is in s.
func (s Set) Has(address netip.Addr) bool {
	_, found := slices.BinarySearchFunc(s, address, netip.Addr.Compare)
	return found
}

// Union returns s+t.
func (s Set) Union(t Set) Set {
	if len(s) == 0 {
		return t
	}
	if len(t) == 0 {
		return s
	}
	union := make(Set, 0, len(s)+len(t))
	for _, address := range s {
		for ; len(t) > 0 && t[0].Compare(address) <= 0; t = t[1:] {
			if t[0] != address {
				union = append(union, t[0])
			}
		}
		union = append(union, address)
	}
	return append(union, t...)
}

// Intersect returns s*t.
func (s Set) Intersect(t Set) Set { return s.Where(t.Has) }

// Minus returns s-t.
func (s Set) Minus(t Set) Set { return s.Where(func(a netip.Addr) bool { return !t.Has(a) }) }

// Where returns the members of s that keep accepts.
func (s Set) Where(keep func(netip.Addr) bool) Set {
	var kept Set
	for _, address := range s {
		if keep(address) {
			kept = append(kept, address)
		}
	}
	return kept
}
