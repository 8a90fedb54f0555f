package mroute

import (
	"errors"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
)

const (
	// strayWatch is how long a stream must arrive only elsewhere before it counts as
	// having moved. One that arrives in two places stays, or packets would be doubled.
	strayWatch = 250 * time.Millisecond
	// alsoSentHold outlasts a few of the kernel's reports, which come every three seconds.
	alsoSentHold = 10 * time.Second
)

// strays is what a route knows of its packets that arrive on other interfaces than its parent.
type strays struct {
	ifindex     int      // where the last one arrived, or 0
	baseline    counters // as of when a packet was last known to be accepted
	misdirected bool     // since then, the stream has arrived only elsewhere

	// alsoSent holds the other slots that a program here sends the stream out of.
	// They are not outputs, since they have the stream already.
	alsoSent      slotSet
	alsoSentUntil deadline.Time
}

// clearIfFlowing reports whether packets have been accepted since the baseline, and then starts a new one.
func (s *strays) clearIfFlowing(count counters) bool {
	if count.accepted() == s.baseline.accepted() {
		return false
	}
	s.baseline, s.misdirected = count, false
	return true
}

// noteStray takes the kernel's word that a packet arrived on another slot than its entry's parent.
func (t *Table) noteStray(u upcall) {
	r := t.routes[u.key]
	if r == nil || u.slot >= maxSlots || t.slots[u.slot] == 0 || t.adoption.frozen {
		return
	}
	ifindex := t.slots[u.slot]
	own, sentHere := t.routeTo(r.source).own, t.isSentHere(r, ifindex)
	switch {
	case own && r.sentHere && !sentHere:
		return // a copy that came back, or a forgery
	case r.incoming == 0 || sentHere && !r.sentHere:
		// Nothing flows that a move could double or disturb.
		r.arrival, r.sentHere = ifindex, sentHere
		r.strays.alsoSent = 0
	case sentHere && ifindex != r.incoming:
		r.strays.alsoSent |= 1 << u.slot
		r.strays.alsoSentUntil = t.now.Add(alsoSentHold)
	}
	t.searchIfSurprised(r, ifindex)
	t.update(r)
	switch count, err := t.cache.counters(r.key); {
	case err == nil:
		r.strays.clearIfFlowing(count)
		t.watchStrays(r, ifindex)
	case !errors.Is(err, errNoEntry):
		t.fail(err)
	}
}

func (t *Table) watchStrays(r *route, ifindex int) {
	r.strays.ifindex = ifindex
	t.checks.Lower(r, t.now.Add(strayWatch))
}

// followStrays decides a route again if its stream now arrives only on another interface.
func (t *Table) followStrays(r *route, count counters) {
	s := &r.strays
	if s.alsoSent != 0 && s.alsoSentUntil <= t.now {
		s.alsoSent = 0
		t.update(r)
	} else if s.alsoSent != 0 {
		t.checks.Lower(r, s.alsoSentUntil)
	}
	if s.clearIfFlowing(count) || s.ifindex == 0 || r.incoming == 0 {
		return
	}
	// One stray may be just ahead of its twin on the right interface, unless that has never had any.
	if seen := count.wrongInterface - s.baseline.wrongInterface; seen == 0 || seen == 1 && count.accepted() > 0 {
		return
	}
	if r.arrival != s.ifindex {
		r.arrival, s.alsoSent = s.ifindex, 0
	}
	s.baseline, s.misdirected = count, r.arrival != r.incoming
	t.update(r)
}
