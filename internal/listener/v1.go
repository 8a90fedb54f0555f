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
	if old.IsNone() || g.filter.IsNone() {
		g.modeChangesLeft = 1
		l.changes.Set(g, now)
	}
}

func (l *Listener) changesV1(now deadline.Time) (messages []mld.Message) {
	if l.NextChange() > now {
		return nil
	}
	for range changeBurst {
		g, due := l.changes.PopDue(now)
		if !due {
			return messages
		}
		g.modeChangesLeft = 0
		switch {
		case !g.filter.IsNone(): // start listening: send report, set flag, start timer
			messages = append(messages, g.reportV1())
			if g.answer == nil {
				l.startAnswer(g, now.Add(l.repeatDelay(unsolicitedIntervalV1)))
			}
		case g.reportedLast || l.config.AlwaysSendDone: // stop listening: send done if flag set
			messages = append(messages, mld.Message{Type: mld.Done, Group: g.address})
		}
		l.forgetIfDone(g)
	}
	l.changesRest = now.Add(changeRest)
	return messages
}

func (l *Listener) hearQueryV1(now deadline.Time, query *mld.Message) {
	if !query.Group.IsValid() {
		for g := range l.eachReportable() {
			l.delayReportV1(now, g, query.MaxResponseDelay)
		}
	} else if g := l.groups[query.Group]; g != nil && g.reportable != nil {
		l.delayReportV1(now, g, query.MaxResponseDelay)
	}
}

// delayReportV1 is "query received": start the timer, or reset it if the
// Maximum Response Delay is less than what remains.
func (l *Listener) delayReportV1(now deadline.Time, g *group, maxDelay time.Duration) {
	if g.answer == nil || now.Add(maxDelay) < g.answer.at {
		l.cancelAnswer(g)
		l.startAnswer(g, now.Add(l.delay(maxDelay)))
	}
}

// hearReportV1 is "report received": stop timer, clear flag. In MLDv2 mode
// nothing is suppressed, which RFC 3810 §8.2.2 leaves open.
func (l *Listener) hearReportV1(address netip.Addr) {
	if g := l.groups[address]; l.Version() == mld.V1 && g != nil && g.answer != nil {
		l.cancelAnswer(g)
		g.reportedLast = false
	}
}

// appendReportsV1 is "timer expired": send report, set flag.
func (l *Listener) appendReportsV1(messages []mld.Message, now deadline.Time) []mld.Message {
	for range answersPerAdvance {
		a, due := l.answers.PopDue(now)
		if !due {
			break
		}
		a.group.answer = nil
		messages = append(messages, a.group.reportV1())
	}
	return messages
}

func (g *group) reportV1() mld.Message {
	g.reportedLast = true
	return mld.Message{Type: mld.ReportV1, Group: g.address}
}
