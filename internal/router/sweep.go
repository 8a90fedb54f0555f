package router

import (
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// A Sweep visits every learned group, one slice at a time, so that a large table
// cannot hold up the caller. The first slice is done at once, and the rest in Advance.
type Sweep struct {
	visit  func(now deadline.Time, table *membership.Table, group netip.Addr)
	finish func(now deadline.Time) // may be nil
	cursor membership.Cursor
	done   bool
	// Cleared counts the groups that ClearGroups has withdrawn so far.
	Cleared int
}

// Done reports whether the sweep has ended.
func (s *Sweep) Done() bool { return s.done }

// continueSweep does one slice, and queues the sweep if more is left.
func (r *Router) continueSweep(now deadline.Time, s *Sweep) {
	if r.step(now, s); !s.done {
		r.sweeps = append(r.sweeps, s)
	}
}

// advanceSweep does a slice of one sweep. They take turns.
func (r *Router) advanceSweep(now deadline.Time) {
	s := r.sweeps[0]
	r.sweeps = slices.Delete(r.sweeps, 0, 1)
	r.continueSweep(now, s)
}

func (r *Router) step(now deadline.Time, s *Sweep) (done bool) {
	slice := r.table.SliceFrom(s.cursor, membership.SliceSize)
	slices.SortFunc(slice.Groups, netip.Addr.Compare) // so that a small table's events have a fixed order
	r.withTable(func(table *membership.Table) {
		for _, group := range slice.Groups {
			s.visit(now, table, group)
		}
	})
	s.cursor = slice.Next()
	if s.done = s.cursor == 0; s.done && s.finish != nil {
		s.finish(now)
	}
	return s.done
}

// Close withdraws everything, static groups included. If that is much, Advance does
// the rest, until IsClosed. The router must get no more packets.
func (r *Router) Close(now deadline.Time, reason notify.Reason) {
	for _, s := range r.sweeps {
		s.done = true
	}
	r.sweeps, r.closing = nil, true
	r.election.Stop()
	r.table.CancelQueries()
	r.continueSweep(now, &Sweep{
		visit:  func(_ deadline.Time, table *membership.Table, group netip.Addr) { table.Remove(group, reason) },
		finish: func(now deadline.Time) { r.setStatic(now, nil, reason) },
	})
}

// IsClosed reports whether Close has withdrawn everything.
func (r *Router) IsClosed() bool { return r.closing && len(r.sweeps) == 0 }

// ClearGroups withdraws the selected groups that were learned, and then asks for them again.
func (r *Router) ClearGroups(now deadline.Time, groups selector.Prefixes) *Sweep {
	s := &Sweep{finish: r.Relearn}
	s.visit = func(_ deadline.Time, table *membership.Table, group netip.Addr) {
		if groups.Selects(group) {
			table.Remove(group, notify.Cleared)
			s.Cleared++
		}
	}
	r.learnFor(now, max(r.election.Timers().QueryResponseInterval, r.learningLeft(now)))
	r.continueSweep(now, s)
	return s
}

// Shed gives up some state towards the budget's debt.
func (r *Router) Shed(now deadline.Time) {
	r.withTable(func(table *membership.Table) { table.Shed(now) })
}

// enforceSettings withdraws what the present settings forbid.
func (r *Router) enforceSettings(now deadline.Time, old Config) {
	r.continueSweep(now, &Sweep{visit: func(now deadline.Time, table *membership.Table, group netip.Addr) {
		table.Withdraw(now, group, notify.Policy, func(source netip.Addr) bool { return r.config.permits(source, group) })
		// The table does not know whether an entry came from an SSM mapping or an
		// MLDv1 host. If those settings changed, it asks who still wants the group.
		mapped := r.config.mappedSources(group)
		mayBeV1 := len(mapped) > 0 || table.HasOlderHost(now, group)
		if !slices.Equal(old.mappedSources(group), mapped) || r.config.IgnoreV1 && !old.IgnoreV1 && mayBeV1 {
			table.QueryEverything(now, group)
		}
	}})
}
