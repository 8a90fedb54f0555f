package membership

import (
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

func (t *Table) startFilterTimer(now deadline.Time, g *group) {
	timer := now.Add(t.listeningInterval)
	if g.filterTimer == 0 || timer < g.filterTimer { // a refresh need not even look at the queue
		t.expiries.Lower(g, timer)
	}
	g.filterTimer, g.checking = timer, false
	if g.pending != nil && g.pending.groupUnasked { // answered before it was asked
		g.pending.cancelGroup()
	}
}

func (t *Table) lowerFilterTimer(g *group, limit deadline.Time) {
	g.filterTimer, g.checking = min(g.filterTimer, limit), true
	t.expiries.Lower(g, g.filterTimer)
}

func (t *Table) lowerSourceTimer(g *group, s *source, limit deadline.Time) {
	s.timer, s.checking = min(s.timer, limit), true
	t.expiries.Lower(g, s.timer)
}

// expire acts on whichever of a group's timers have run out, and queues the
// group again for the next.
func (t *Table) expire(now deadline.Time, g *group) {
	switch {
	case !g.exclude:
		t.expireIncluded(now, g)
	case g.filterTimer <= now:
		t.switchToInclude(now, g, expiryReason(g.checking))
	default:
		t.expireRequested(now, g)
	}
	if g.isEmpty() {
		t.delete(g)
		return
	}

	next := min(t.retransmit(now, g), t.expireListeners(now, g))
	if g.exclude {
		next = min(next, g.filterTimer)
	}
	checking := g.checking
	for i := range g.sources {
		if s := &g.sources[i]; !s.excluded {
			next, checking = min(next, s.timer), checking || s.checking
		}
	}
	if !checking && g.pending != nil && g.pending.owesNothing() {
		g.pending = nil
	}
	t.expiries.Set(g, next)
}

// expireIncluded deletes the sources that nobody wants any more (RFC 3810 §7.3).
func (t *Table) expireIncluded(now deadline.Time, g *group) {
	t.deleteSources(g, func(s source) bool {
		if s.timer <= now {
			t.removed(g, s.address.addr(), false, expiryReason(s.checking))
		}
		return s.timer <= now
	})
}

// expireRequested moves the sources that nobody wants any more from the
// Requested List to the Exclude List (RFC 3810 §7.3).
func (t *Table) expireRequested(now deadline.Time, g *group) {
	for i := range g.sources {
		if s := &g.sources[i]; !s.excluded && s.timer <= now {
			*s = source{address: s.address, excluded: true}
			t.added(g, s.address.addr(), true)
		}
	}
}

// switchToInclude turns EXCLUDE(X,Y) into INCLUDE(X) (RFC 3810 §7.5). It
// announces X before it withdraws (*,G), so that no source of X is ever unwanted.
func (t *Table) switchToInclude(now deadline.Time, g *group, reason notify.Reason) {
	// X also holds sources that were only ever blocked, which no admission has checked.
	t.deleteSources(g, func(s source) bool { return !s.excluded && !t.permits(s.address.addr(), g.address.addr()) })
	for i := range g.sources {
		if s := &g.sources[i]; !s.excluded && now < s.timer {
			t.added(g, s.address.addr(), false)
		}
	}
	t.out.Changes = g.appendRemovals(t.out.Changes, reason)
	t.deleteSources(g, func(s source) bool { return s.excluded || s.timer <= now })
	g.exclude, g.checking, g.filterTimer = false, false, 0
	if g.pending != nil {
		g.pending.cancelGroup()
	}
}
