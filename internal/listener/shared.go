package listener

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/mld/filter"
)

// shared merges the filters of a group's sockets (RFC 3810 §4.2). It counts who names
// each source, so that one socket's change does not read the lists of the others.
type shared struct {
	sockets            []socketFilter // sorted
	excluders          int32          // the sockets in EXCLUDE mode
	included, excluded tally
}

type socketFilter struct {
	socket Socket
	filter filter.Filter
}

// set replaces a socket's filter, and returns the one that it had.
func (s *shared) set(socket Socket, f filter.Filter) (old filter.Filter) {
	n, found := slices.BinarySearchFunc(s.sockets, socket, func(s socketFilter, socket Socket) int { return cmp.Compare(s.socket, socket) })
	if found {
		old = s.sockets[n].filter
	}
	switch {
	case f.Equal(old):
		return old
	case !found:
		s.sockets = slices.Insert(s.sockets, n, socketFilter{socket, f})
	case f.IsNone():
		s.sockets = shrunk(slices.Delete(s.sockets, n, n+1))
	default:
		s.sockets[n].filter = f
	}
	s.count(f, 1) // first, so that the sources which stay never drop out
	s.count(old, -1)
	return old
}

func (s *shared) count(f filter.Filter, step int32) {
	if f.Exclude {
		s.excluders += step
		s.excluded.add(f.Sources, step)
	} else {
		s.included.add(f.Sources, step)
	}
}

func (s *shared) merged() filter.Filter {
	if s.excluders == 0 {
		return filter.Filter{Sources: s.included.sources}
	}
	// What all exclude is in the list of any one of them.
	one := s.sockets[slices.IndexFunc(s.sockets, func(s socketFilter) bool { return s.filter.Exclude })]
	return filter.Filter{Exclude: true, Sources: slices.Clone(one.filter.Sources.Where(func(source netip.Addr) bool {
		n, _ := s.excluded.search(source)
		return s.excluded.counts[n] == s.excluders && !s.included.sources.Has(source)
	}))}
}

// A tally says how many sockets name each source.
type tally struct {
	sources filter.Set
	counts  []int32
}

func (t *tally) search(source netip.Addr) (int, bool) {
	return slices.BinarySearchFunc(t.sources, source, netip.Addr.Compare)
}

// add counts sources up or down by one. The lists are copied only if a source comes or goes.
func (t *tally) add(sources filter.Set, step int32) {
	var changed filter.Set
	for _, source := range sources {
		n, found := t.search(source)
		if found {
			t.counts[n] += step
		}
		if !found || t.counts[n] == 0 {
			changed = append(changed, source)
		}
	}
	if len(changed) == 0 {
		return
	}
	size, copied := len(t.sources)+int(step)*len(changed), 0
	next := tally{make(filter.Set, 0, size), make([]int32, 0, size)}
	for _, source := range changed {
		n, gone := t.search(source)
		next.sources, next.counts = append(next.sources, t.sources[copied:n]...), append(next.counts, t.counts[copied:n]...)
		if copied = n; gone {
			copied++
		} else {
			next.sources, next.counts = append(next.sources, source), append(next.counts, 1)
		}
	}
	t.sources, t.counts = append(next.sources, t.sources[copied:]...), append(next.counts, t.counts[copied:]...)
}
