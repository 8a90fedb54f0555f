package membership

import (
	"net/netip"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

// Remove withdraws a group whole, if the table has it.
func (t *Table) Remove(group netip.Addr, reason notify.Reason) {
	if g := t.groups.get(group.As16()); g != nil {
		t.remove(g, reason)
	}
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
	if !t.config.TrackListeners {
		t.forgetListeners(g)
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
// The caller must then Withdraw from each group what the settings forbid.
func (t *Table) Reconfigure(config Config) {
	if config.Version != t.config.Version {
		t.CancelQueries()
	}
	t.config = config
}
