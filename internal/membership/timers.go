package membership

import (
	"net/netip"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

// HoldTimeouts keeps listeners from timing out before the given time, in place of any
// earlier hold. It is for when they may not have been asked in time.
func (t *Table) HoldTimeouts(until deadline.Time) { t.timeoutsHeld = until }

// TimeoutsHeld returns the time that HoldTimeouts was given.
func (t *Table) TimeoutsHeld() deadline.Time { return t.timeoutsHeld }

// HoldChecks keeps the timers that a specific query has lowered from ending before the given time.
func (t *Table) HoldChecks(until deadline.Time) { t.checksHeld = max(t.checksHeld, until) }

// end returns when a timer really ends.
func (t *Table) end(timer deadline.Time, checking bool) deadline.Time {
	if checking {
		return max(timer, t.checksHeld)
	}
	return max(timer, t.timeoutsHeld)
}

func (t *Table) filterEnd(g *group) deadline.Time  { return t.end(g.filterTimer, g.checking) }
func (t *Table) sourceEnd(s *source) deadline.Time { return t.end(s.timer, s.checking) }

// ShortenTimers lets none of a group's timers run past the limit.
func (t *Table) ShortenTimers(group netip.Addr, limit deadline.Time) {
	g := t.groups.get(group.As16())
	if g == nil {
		return
	}
	// A check that would outlast the limit came from a stray query. It becomes an
	// ordinary timer, so that the holds on timeouts apply to it.
	g.filterTimer, g.checking = min(g.filterTimer, limit), g.checking && g.filterTimer <= limit
	g.olderHostTimer = min(g.olderHostTimer, limit)
	for i := range g.sources {
		s := &g.sources[i]
		s.timer, s.checking = min(s.timer, limit), s.checking && s.timer <= limit
	}
	if g.tracked != nil && max(g.tracked.latestExpiry, g.tracked.incompleteUntil) > limit {
		t.forgetListeners(g) // they are tracked again as they answer
		t.untrackedUntil = limit
	}
	t.untrackedUntil = min(t.untrackedUntil, limit)
	t.expiries.Lower(g, limit)
}

func (t *Table) startFilterTimer(now deadline.Time, g *group) {
	timer := now.Add(t.listeningInterval)
	if g.filterTimer == 0 || timer < g.filterTimer { // a refresh need not even look at the queue
		t.expiries.Lower(g, timer)
	}
	g.filterTimer, g.checking = timer, false
	if g.check != nil && g.check.groupUnasked { // answered before it was asked
		g.check.cancelGroup()
	}
}

func (t *Table) lowerFilterTimer(g *group, limit deadline.Time) {
	g.filterTimer, g.checking = min(t.filterEnd(g), limit), true
	t.expiries.Lower(g, g.filterTimer)
}

func (t *Table) lowerSourceTimer(g *group, s *source, limit deadline.Time) {
	s.timer, s.checking = min(t.sourceEnd(s), limit), true
	t.expiries.Lower(g, s.timer)
}

// expire acts on whichever of a group's timers have run out, and queues the
// group again for the next.
func (t *Table) expire(now deadline.Time, g *group) {
	t.out.Work += 1 + len(g.sources)
	switch {
	case !g.exclude:
		t.expireIncluded(now, g)
	case t.filterEnd(g) <= now:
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
		next = min(next, t.requeueAt(now, g.filterTimer, g.checking))
	}
	checking := g.checking
	for i := range g.sources {
		if s := &g.sources[i]; !s.excluded {
			next, checking = min(next, t.requeueAt(now, s.timer, s.checking)), checking || s.checking
		}
	}
	if !checking && g.check != nil && g.check.owesNothing() {
		t.endCheck(g)
	}
	t.expiries.Set(g, next)
}

// requeueAt returns when to look at a timer again. A hold may be cut short, so a
// held timer is looked at once in each query interval of the default length.
func (t *Table) requeueAt(now, timer deadline.Time, checking bool) deadline.Time {
	return max(timer, min(t.end(timer, checking), now.Add(mld.DefaultTimers().QueryInterval)))
}

// expireIncluded deletes the sources that nobody wants any more (RFC 3810 §7.3).
func (t *Table) expireIncluded(now deadline.Time, g *group) {
	t.deleteSources(g, func(s source) bool {
		ended := t.sourceEnd(&s) <= now
		if ended {
			t.removed(g, s.address.addr(), false, expiryReason(s.checking))
		}
		return ended
	})
}

// expireRequested moves the sources that nobody wants any more from the
// Requested List to the Exclude List (RFC 3810 §7.3).
func (t *Table) expireRequested(now deadline.Time, g *group) {
	for i := range g.sources {
		if s := &g.sources[i]; !s.excluded && t.sourceEnd(s) <= now {
			*s = source{address: s.address, excluded: true, tag: s.tag}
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
		if s := &g.sources[i]; !s.excluded && now < t.sourceEnd(s) {
			t.added(g, s.address.addr(), false)
		}
	}
	t.out.Changes = g.appendRemovals(t.out.Changes, reason)
	t.deleteSources(g, func(s source) bool { return s.excluded || t.sourceEnd(&s) <= now })
	g.exclude, g.checking, g.filterTimer = false, false, 0
	if g.check != nil {
		g.check.cancelGroup()
	}
}
