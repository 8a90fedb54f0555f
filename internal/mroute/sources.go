package mroute

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
)

const (
	// settleDelay lets a burst of notices cause one pass over the sources.
	settleDelay = 20 * time.Millisecond
	// restPerSource spaces the passes by their cost, so that unicast routes that
	// never stop changing take a small share of the event loop.
	restPerSource = 100 * time.Microsecond
)

// source caches the unicast route to an address, for as long as it has streams.
type source struct {
	address  netip.Addr
	paths    []int // ifindexes, ours or not
	lookedUp bool
	routes   routeSet
}

// recheck is the state of the pass that looks every source up again.
type recheck struct {
	due       deadline.Time // of the next pass
	restUntil deadline.Time
	pending   []*source // what is left of the present pass
}

// ReadNotices takes note that unicast routes or the kernel's interfaces may have
// changed. Advance finds out what did.
func (t *Table) ReadNotices(now deadline.Time) {
	t.now = now
	for range callBudget {
		err := t.unicast.nextNotice()
		if errors.Is(err, errDrained) {
			return
		}
		t.scheduleRecheck(settleDelay)
		if err != nil {
			t.fail(err)
			return
		}
	}
}

func (t *Table) scheduleRecheck(delay time.Duration) {
	t.recheck.due = min(t.recheck.due, max(t.now.Add(delay), t.recheck.restUntil))
}

func (t *Table) recheckSources(budget int) {
	pass := &t.recheck
	// A pass always ends before the next starts, so that every source has its turn.
	if len(pass.pending) == 0 && pass.due <= t.now {
		pass.due = deadline.Never
		pass.restUntil = t.now.Add(time.Duration(len(t.sources)) * restPerSource)
		pass.pending = slices.Collect(maps.Values(t.sources))
		t.restoreInterfaces()
	}
	for _, s := range take(&pass.pending, budget) {
		if len(s.routes) > 0 && t.lookUp(s) {
			for r := range s.routes {
				t.postpone(r)
			}
		}
	}
}

// sourceFor returns the cached source, or a new one for insert to cache.
func (t *Table) sourceFor(address netip.Addr) *source {
	s := t.sources[address]
	if s == nil {
		s = &source{address: address, routes: routeSet{}}
	}
	return s
}

// pathsTo looks a source up at its first use, because an adopted table learns its VRF only
// after its sources.
func (t *Table) pathsTo(s *source) []int {
	if !s.lookedUp {
		t.lookUp(s)
	}
	return s.paths
}

// lookUp reports whether the paths to s have changed. On failure they stay.
func (t *Table) lookUp(s *source) bool {
	s.lookedUp = true
	if !isGlobalSource(s.address) {
		return false
	}
	paths, err := t.unicast.interfacesTo(s.address, t.vrf)
	if err != nil {
		t.fail(fmt.Errorf("look up the route to %v: %w", s.address, err))
		t.scheduleRecheck(retryDelay)
		return false
	}
	slices.Sort(paths) // the kernel lists first whichever path its hash picks
	paths = slices.Compact(paths)
	changed := !slices.Equal(paths, s.paths)
	s.paths = paths
	return changed
}
