package loop

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/mld-agent/mld-agent/internal/deadline"
)

// A turn gives a share of time to each of these: the quiet descriptors, the busy
// ones, the calls and the timers. A descriptor is busy while it uses all the time
// that it gets. So however many are flooded, they delay a quiet one by one share.
const (
	share      = time.Millisecond
	quietShare = share / 4 // for one quiet descriptor
)

// When the loop has been held up for minStall, answers may be waiting in its sockets.
// The timers then wait until those are empty, but no longer than maxCatchUp.
const (
	minStall   = 20 * time.Millisecond
	maxCatchUp = 50 * time.Millisecond
)

// source is a watched descriptor.
type source struct {
	fd        int
	read      Reader
	queued    bool
	unwatched bool
	next      *source
}

// queue holds sources in order, without allocating.
type queue struct{ first, last *source }

func (q *queue) isEmpty() bool { return q.first == nil }

func (q *queue) push(s *source) {
	if q.isEmpty() {
		q.first = s
	} else {
		q.last.next = s
	}
	q.last, s.queued = s, true
}

func (q *queue) pushFront(s *source) {
	if q.isEmpty() {
		q.last = s
	}
	q.first, s.next, s.queued = s, q.first, true
}

func (q *queue) pop() *source {
	s := q.first
	q.first, s.next, s.queued = s.next, nil, false
	return s
}

// hasWorkLeft reports whether an earlier turn has left work that epoll will not announce.
func (l *Loop) hasWorkLeft() bool { return !l.quiet.isEmpty() || !l.busy.isEmpty() || l.callsWait }

// serveInputs gives the descriptors and the calls their shares, and returns the time.
func (l *Loop) serveInputs() deadline.Time {
	for _, event := range l.events[:l.ready] {
		if s := l.sources[event.Fd]; s != nil && !s.queued {
			l.quiet.push(s)
		}
	}
	now := l.Now()
	var busy bool
	for end := now.Add(share); now < end && !l.quiet.isEmpty(); {
		s := l.quiet.pop()
		if now, busy = l.serve(s, now, quietShare); busy {
			l.listenFor(s, 0)   // or the busy ones would crowd the others out of a poll
			l.busy.pushFront(s) // after a single burst, it is soon quiet again
		}
	}
	for end := now.Add(share); now < end && !l.busy.isEmpty(); {
		s := l.busy.pop()
		if now, busy = l.serve(s, now, share); busy {
			l.busy.push(s)
		} else {
			l.listenFor(s, unix.EPOLLIN)
		}
	}
	if l.callsWait {
		now = l.runCalls(now)
	}
	return now
}

func (l *Loop) serve(s *source, now deadline.Time, allowed time.Duration) (after deadline.Time, busy bool) {
	if s.unwatched {
		return now, false
	}
	until := now.Add(allowed)
	more := s.read(now, until)
	after = l.Now()
	return after, more || after >= until
}

func (l *Loop) listenFor(s *source, events uint32) {
	if !s.unwatched {
		event := unix.EpollEvent{Events: events, Fd: int32(s.fd)}
		_ = unix.EpollCtl(l.epollFD, unix.EPOLL_CTL_MOD, s.fd, &event) // fails only if it is not watched
	}
}

// isCatchingUp reports whether the timers must wait for input that piled up during a
// stall. The turn that ends now should have begun at expected.
func (l *Loop) isCatchingUp(now, expected deadline.Time) bool {
	if l.catchUpUntil == 0 && expected < now.Add(-minStall) {
		l.catchUpUntil = now.Add(maxCatchUp)
		return true // the stall may have come after the poll
	}
	if now < l.catchUpUntil && (l.ready > 0 || l.hasWorkLeft()) {
		return true
	}
	l.catchUpUntil = 0
	return false
}
