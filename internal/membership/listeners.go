package membership

import (
	"net/netip"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
)

// Listener describes one host's interest in a group.
type Listener struct {
	Address           netip.Addr
	Filter            filter.Filter
	Version           mld.Version
	Uptime, ExpiresIn time.Duration
}

// GroupListeners gives access to the tracked listeners of a group. The zero value has none.
type GroupListeners struct {
	table     *Table
	listeners map[address]*trackedHost
}

// ListenersOf returns the tracked listeners of a group. It is valid until the table changes.
func (t *Table) ListenersOf(group netip.Addr) GroupListeners {
	if g := t.groups.get(group.As16()); g != nil && g.tracked != nil {
		return GroupListeners{t, g.tracked.listeners.values}
	}
	return GroupListeners{}
}

// Len returns their number.
func (g GroupListeners) Len() int { return len(g.listeners) }

// Get describes one of them, if it is there.
func (g GroupListeners) Get(now deadline.Time, host netip.Addr) (Listener, bool) {
	l := g.listeners[host.As16()]
	if l == nil {
		return Listener{}, false
	}
	return Listener{
		Address: host, Filter: l.filter, Version: l.version,
		Uptime: now.Sub(l.since), ExpiresIn: max(0, g.table.end(l.expires, false).Sub(now)),
	}, true
}

// All describes them all, sorted by address. For a group with many, Addresses and Get take shorter steps.
func (g GroupListeners) All(now deadline.Time) (views []Listener) {
	for host := range g.listeners {
		view, _ := g.Get(now, host.addr())
		views = append(views, view)
	}
	slices.SortFunc(views, func(a, b Listener) int { return a.Address.Compare(b.Address) })
	return views
}

// Addresses yields their addresses in no order. The table may change between
// steps: a listener that lasts throughout is seen once.
func (g GroupListeners) Addresses(yield func(netip.Addr) bool) {
	for host := range g.listeners {
		if !yield(host.addr()) {
			return
		}
	}
}

// Listeners returns the tracked listeners of a group, sorted by address.
func (t *Table) Listeners(now deadline.Time, group netip.Addr) []Listener {
	return t.ListenersOf(group).All(now)
}
