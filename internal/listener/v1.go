package listener

import (
	"net/netip"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
)

// This file follows the diagram of RFC 2710 §5. A group with an answer pending
// is a Delaying Listener, and one without an Idle Listener. Sources play no part.

// reportChangeV1 lines up the message of "start listening" or "stop listening".
func (l *Listener) reportChangeV1(now deadline.Time, g *group, old filter.Filter) {
	if old.IsNone() || g.filter().IsNone() {
		g.modeChangesLeft, g.linedUpInV1 = 1, true
		l.changes.Set(g, now)
	}
}

func (l *Listener) addChangesV1(now deadline.Time) {
	if l.nextInLine() > now {
		return
	}
	for range changeBurst {
		g, due := l.changes.PopDue(now)
		if !due {
			return
		}
		l.catchUp(now, g)
		g.modeChangesLeft, g.linedUpInV1 = 0, false
		switch {
		case !g.filter().IsNone(): // start listening: send report, set flag, start timer
			l.messages = append(l.messages, g.reportV1())
			if g.read().answer == nil {
				l.startAnswer(g, now.Add(l.repeatDelay(unsolicitedIntervalV1)))
			}
		case g.reportedLast || l.config.AlwaysSendDone: // stop listening: send done if flag set
			l.messages = append(l.messages, mld.Message{Type: mld.Done, Group: g.address()})
		}
		l.forgetIfDone(g)
	}
	l.changesRest = now.Add(changeRest)
}

func (l *Listener) hearQueryV1(now deadline.Time, query *mld.Message) {
	if !query.Group.IsValid() {
		answerBy := now.Add(query.MaxResponseDelay)
		if l.sweep.isRunning() && l.sweep.answerBy >= now { // some groups may not have heard of the last query yet
			answerBy = min(answerBy, l.sweep.answerBy)
		}
		l.sweep.asked++
		l.sweep.answerBy = answerBy
		l.startSweep()
	} else if g := l.find(now, query.Group.As16()); g != nil && g.isInLine() {
		l.delayReportV1(now, g, query.MaxResponseDelay)
	}
}

// delayReportV1 is "query received": start the timer, or reset it if the
// Maximum Response Delay is less than what remains.
func (l *Listener) delayReportV1(now deadline.Time, g *group, maxDelay time.Duration) {
	if g.read().answer == nil || now.Add(maxDelay) < g.read().answer.at {
		l.cancelAnswer(g)
		l.startAnswer(g, now.Add(l.answerDelay(maxDelay)))
	}
}

// hearReportV1 is "report received": stop timer, clear flag. In MLDv2 mode
// nothing is suppressed, which RFC 3810 §8.2.2 leaves open.
func (l *Listener) hearReportV1(now deadline.Time, address netip.Addr) {
	if g := l.find(now, address.As16()); l.Version() == mld.V1 && g != nil && g.read().answer != nil {
		l.cancelAnswer(g)
		g.reportedLast = false
	}
}

// addAnswersV1 is "timer expired": send report, set flag.
func (l *Listener) addAnswersV1(now deadline.Time) {
	for range messagesPerAdvance {
		a, due := l.answers.PopDue(now)
		if !due {
			break
		}
		l.catchUp(now, a.group)
		l.cancelAnswer(a.group)
		l.messages = append(l.messages, a.group.reportV1())
	}
}

func (g *group) reportV1() mld.Message {
	g.reportedLast = true
	return mld.Message{Type: mld.ReportV1, Group: g.address()}
}
