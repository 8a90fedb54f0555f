package filter_test

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/mld-agent/mld-agent/internal/mld/filter"
)

// The model of a set is a bit mask over four addresses. A fifth, which no set
// holds, stands for all other sources.
const sets, everything = 1 << 4, 1<<5 - 1

func address(bit int) netip.Addr { return netip.AddrFrom16([16]byte{0: 0x20, 15: byte(bit)}) }

func set(mask int) (s filter.Set) {
	for bit := range 4 {
		if mask>>bit&1 == 1 {
			s = append(s, address(bit))
		}
	}
	return s
}

// wanting returns the one filter that wants the sources in mask.
func wanting(mask int) filter.Filter {
	if mask >= sets {
		return filter.Filter{Exclude: true, Sources: set(^mask)}
	}
	return filter.Filter{Sources: set(mask)}
}

func TestSetsAgainstModel(t *testing.T) {
	for a := range sets {
		for b := range sets {
			s, u := set(a), set(b)
			joined := slices.Concat(s, u)
			for name, pair := range map[string][2]filter.Set{
				"union":          {s.Union(u), set(a | b)},
				"intersection":   {s.Intersect(u), set(a & b)},
				"difference":     {s.Minus(u), set(a &^ b)},
				"new set":        {filter.NewSet(joined...), set(a | b)},
				"NewSet's input": {joined, slices.Concat(set(a), set(b))},
				"operands":       {slices.Concat(s, u), slices.Concat(set(a), set(b))},
			} {
				if !slices.Equal(pair[0], pair[1]) {
					t.Errorf("%s of %04b and %04b: got %v, want %v", name, a, b, pair[0], pair[1])
				}
			}
		}
	}
}

func TestFiltersAgainstModel(t *testing.T) {
	for a := range everything + 1 {
		f := wanting(a)
		if f.IsNone() != (a == 0) || f.Equal(filter.Any) != (a == everything) {
			t.Errorf("%v: none=%v, any=%v", f, f.IsNone(), f.Equal(filter.Any))
		}
		for bit := range 5 {
			if got := f.Wants(address(bit)); got != (a>>bit&1 == 1) {
				t.Errorf("%v wants %v: %v", f, address(bit), got)
			}
		}
		for b := range everything + 1 {
			g := wanting(b)
			if f.Equal(g) != (a == b) {
				t.Errorf("%v equals %v: %v", f, g, f.Equal(g))
			}
			if got, want := f.Merge(g), wanting(a|b); !got.Equal(want) {
				t.Errorf("%v merged with %v: got %v, want %v", f, g, got, want)
			}
		}
	}
}
