package membership

import (
	"net/netip"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

// Clear withdraws every group.
func (t *Table) Clear(reason notify.Reason) {
	for g := range t.expiries.All() {
		t.out.Changes = g.appendRemovals(t.out.Changes, reason)
	}
	t.groups, t.sources, t.listeners = index{}, 0, 0
	t.expiries, t.pacer = deadline.Queue[*group]{}, pacer{}
}

// Withdraw takes from a group, at once, whatever keep rejects. The zero source stands for the
// any-source join. If that join is kept, so are its excluded sources.
func (t *Table) Withdraw(now deadline.Time, address netip.Addr, reason notify.Reason, keep func(source netip.Addr) bool) {
	g := t.groups.get(address.As16())
	if g == nil {
		return
	}
	t.deleteSources(g, func(s source) bool {
		doomed := !s.excluded && !keep(s.address.addr())
		if doomed && !g.exclude {
			t.removed(g, s.address.addr(), false, reason)
		}
		return doomed
	})
	if g.tracked != nil {
		for _, l := range g.tracked.listeners {
			if !l.filter.Exclude {
				l.filter.Sources = l.filter.Sources.Where(keep)
			}
		}
	}
	if g.exclude && !keep(anySource) {
		t.switchToInclude(now, g, reason)
	}
	t.expire(now, g)
}

// QueryEverything asks about everything that a group holds, as if a listener had left.
// What nobody claims then expires.
func (t *Table) QueryEverything(now deadline.Time, address netip.Addr) {
	g := t.groups.get(address.As16())
	if g == nil {
		return
	}
	for i := range g.sources {
		t.querySource(now, g, &g.sources[i])
	}
	if g.exclude {
		t.queryGroup(now, g)
	}
	g.olderHostTimer = 0
	t.sendQueries(now)
}

// Reconfigure changes the settings and keeps the groups, even past a lower limit.
func (t *Table) Reconfigure(config Config) {
	if config.Version != t.config.Version {
		t.CancelQueries()
	}
	if !config.TrackListeners {
		for g := range t.expiries.All() {
			t.forgetListeners(g)
		}
	}
	t.config = config
}
