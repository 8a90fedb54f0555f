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
// steps that must follow them.
type TableView interface {
	Addresses() []netip.Addr
	AppendEntries(entries []notify.Change, group netip.Addr) []notify.Change
	Cost() int
	Filter(group netip.Addr) filter.Filter
	Group(now deadline.Time, address netip.Addr) (membership.Group, bool)
	Has(group netip.Addr) bool
	Heaviest() membership.User
	ListenerCount() int
	Listeners(now deadline.Time, group netip.Addr) []membership.Listener
	ListenersOf(group netip.Addr) membership.GroupListeners
	Next() deadline.Time
	Size() (groups, sources int)
	SliceFrom(cursor membership.Cursor, size int) membership.Slice
	TimeoutsHeld() deadline.Time
	Wants(source, group netip.Addr) bool

	CancelQueries()
	HoldChecks(until deadline.Time)
	HoldTimeouts(until deadline.Time)
	LearnUntil(end deadline.Time)
	SetLeaveMode(mode membership.LeaveMode)
	SetMTU(mtu int)
	SetRole(querier bool, timers mld.Timers)
}

// withTable lets f alter the link's groups. Afterwards it merges the static groups
// into the changes that f has caused, and charges the budget.
func (r *Router) withTable(f func(table *membership.Table)) {
	table, first := r.table.(*membership.Table), len(r.out.Changes)
	f(table)
	r.mergeStatic(first)
	table.Settle()
}
