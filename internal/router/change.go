package router

import (
	"net/netip"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

// TableView is a membership.Table without the methods that add or remove entries.
// Those are reached only through Router.withTable, so that no caller can skip the
// steps that must come before and after them.
type TableView interface {
	Addresses() []netip.Addr
	Entries() []notify.Change
	Filter(group netip.Addr) filter.Filter
	Group(now deadline.Time, address netip.Addr) (membership.Group, bool)
	Has(group netip.Addr) bool
	ListenerCount() int
	Listeners(now deadline.Time, group netip.Addr) []membership.Listener
	Next() deadline.Time
	Size() (groups, sources int)
	WalkAddresses(position int) (addresses []netip.Addr, next int)
	Wants(source, group netip.Addr) bool

	CancelQueries()
	LearnUntil(end deadline.Time)
	SetLeaveMode(mode membership.LeaveMode)
	SetMTU(mtu int)
	SetRole(querier bool, timers mld.Timers)
}

// withTable lets f alter the link's groups. It first copies them for any snapshot
// that has not been read yet, and afterwards merges the static groups into the
// changes that f has caused.
func (r *Router) withTable(f func(table *membership.Table)) {
	r.fillSnapshot()
	first := len(r.out.Changes)
	f(r.table.(*membership.Table))
	r.mergeStatic(first)
}

// snapshot holds a link's entries as of one instant. They are copied only when
// they are read or about to change, so a snapshot of many links costs no long pause.
type snapshot struct {
	router  *Router // nil once entries is filled
	entries []notify.Change
}

// Snapshot returns a function that gives the link's entries as they are now,
// however much later it is called.
func (r *Router) Snapshot() func() []notify.Change {
	if r.snapshot == nil {
		r.snapshot = &snapshot{router: r}
	}
	return r.snapshot.read
}

func (s *snapshot) read() []notify.Change {
	if s.router != nil {
		s.router.fillSnapshot()
	}
	return s.entries
}

func (r *Router) fillSnapshot() {
	if r.snapshot != nil {
		*r.snapshot = snapshot{entries: r.Entries()}
		r.snapshot = nil
	}
}
