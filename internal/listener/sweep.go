package listener

import (
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
)

// Work is counted in groups and sources looked at, as the router counts it.
const (
	sliceSize     = 2048 // of one step of a sweep, or one round of answers
	workPerGroup  = 4
	copiedPerWork = 16 // sources that are only copied or compared
)

// sweep holds the events that concern every group. Such an event is only noted here. A group
// catches up with it when the sweep comes by, or sooner if something else touches the group.
type sweep struct {
	epoch    uint32 // counts the times that all timers were cancelled
	announce bool   // the last of those was a Start

	asked    uint32 // counts the General Queries in MLDv1 mode
	answerBy deadline.Time

	left  int  // groups from the start of index.all that this pass has yet to visit
	again bool // another pass follows. Starting over instead would let a flood starve some groups.
}

func (s *sweep) isRunning() bool { return s.left > 0 || s.again }

func (l *Listener) startSweep() { l.sweep.again = len(l.groups.all) > 0 }

// advanceSweep visits a slice of the groups. It goes from the last to the first, so a removal
// never moves a group out of its way.
func (l *Listener) advanceSweep(now deadline.Time) {
	s := &l.sweep
	for limit := l.work + sliceSize; l.work < limit && s.isRunning(); {
		if s.left == 0 {
			s.left, s.again = len(l.groups.all), false
		}
		if s.left = min(s.left, len(l.groups.all)); s.left == 0 {
			return
		}
		s.left--
		g := l.groups.all[s.left]
		if l.catchUp(now, g); l.closed {
			l.setFilter(now, g, filter.Filter{}, nil)
		}
		l.forgetIfDone(g)
	}
}

// catchUp must come before any use of a group's timers.
func (l *Listener) catchUp(now deadline.Time, g *group) {
	l.work += workPerGroup
	if a := g.read().answer; a != nil && a.epoch != l.answerEpoch {
		g.setAnswer(nil)
	}
	if g.epoch != l.sweep.epoch {
		g.epoch, g.Position, g.modeChangesLeft, g.linedUpInV1 = l.sweep.epoch, deadline.Position{}, 0, false
		l.setSourceChanges(g, nil)
		if l.sweep.announce && g.isInLine() {
			l.reportChange(now, g, filter.Filter{})
		}
	}
	if g.linedUpInV1 && l.Version() == mld.V2 { // it has never been sent, so it goes out in MLDv2
		g.linedUpInV1, g.modeChangesLeft = false, l.transmissions()
	}
	if g.asked != l.sweep.asked {
		if g.asked = l.sweep.asked; l.sweep.answerBy != deadline.Never && g.isInLine() {
			l.delayReportV1(now, g, max(l.sweep.answerBy.Sub(now), 0))
		}
	}
}

// find returns a group that has caught up, or nil.
func (l *Listener) find(now deadline.Time, key [16]byte) *group {
	g := l.groups.get(key)
	if g != nil {
		l.catchUp(now, g)
	}
	return g
}

// cancelTimers drops all pending answers and retransmissions (RFC 3810 §8.2.1).
func (l *Listener) cancelTimers() {
	l.cancelAnswers()
	l.changes, l.outbox = deadline.Queue[*group]{}, nil
	l.sweep.epoch++
	l.sweep.announce = false
}

func (l *Listener) cancelAnswers() {
	l.general, l.answers, l.queriedSources = generalAnswer{}, deadline.Queue[*answer]{}, 0
	l.answerEpoch++
	l.sweep.answerBy = deadline.Never
	l.startSweep()
}
