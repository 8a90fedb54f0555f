package listener

import (
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
)

// maxQueriedSources bounds what the answers of all groups record together.
const maxQueriedSources = 1 << 14

// answer is a group's running delay timer.
type answer struct {
	deadline.Position
	epoch   uint32 // it is void once Listener.answerEpoch has moved on
	group   *group
	at      deadline.Time // read in MLDv1 only
	sources filter.Set    // those that were queried; empty asks for the whole filter
}

// generalAnswer is the pending answer to a General Query. One that needs many
// packets is spread over the delay (RFC 3810 §6.3).
type generalAnswer struct {
	owed     int // groups from the front of Listener.reportable; zero if nothing is pending
	begun    bool
	next     deadline.Time
	end      deadline.Time // all is sent by then
	perOctet float64       // the pace, in nanoseconds
}

func (a *generalAnswer) nextPart() deadline.Time {
	if a.owed == 0 {
		return deadline.Never
	}
	return a.next
}

// hearQueryV2 applies the five rules of RFC 3810 §6.2.
func (l *Listener) hearQueryV2(now deadline.Time, query *mld.Message) {
	at := now.Add(l.answerDelay(query.MaxResponseDelay))
	g := l.find(now, query.Group.As16())
	switch {
	case l.general.answersAllBy(at, l.reportable.size): // 1. A whole response to a General Query is scheduled sooner.
	// No additional response needs to be scheduled.
	case !query.Group.IsValid(): // 2. It is a General Query.
		l.scheduleGeneralAnswer(now, at, query.MaxResponseDelay) // Schedule a response with the Interface Timer, merged with any pending one.
	case g == nil || !g.isInLine(): // Not a rule, but their premise: there is no state to report.
	case g.read().answer == nil: // 3. No response is pending for this address.
		l.startAnswer(g, at)                    // Schedule one with the Multicast Address Timer.
		l.recordSources(g.read().answer, query) // Record the queried sources.
	case len(query.Sources) == 0 || len(g.read().answer.sources) == 0: // 4. One is pending, and it or the query has no sources.
		l.setQueried(g.read().answer, nil)   // Clear the source list.
		l.answers.Lower(g.read().answer, at) // Respond at the earlier time.
	default: // 5. One is pending, and both have sources.
		l.recordSources(g.read().answer, query) // Augment the source list.
		l.answers.Lower(g.read().answer, at)    // Respond at the earlier time.
	}
}

// answersAllBy reports whether the pending answer will report every group by the given time.
// One that has begun does not count, as some groups were sent before this query.
func (a *generalAnswer) answersAllBy(at deadline.Time, groups int) bool {
	return a.owed > 0 && a.owed == groups && !a.begun && a.end <= at
}

// recordSources adds the queried sources. Past a limit it drops the list and answers with
// the whole filter, so that queries cannot use up memory (RFC 3810 §10.1).
func (l *Listener) recordSources(a *answer, query *mld.Message) {
	l.work += len(query.Sources) + len(a.sources)/copiedPerWork
	l.setQueried(a, a.sources.Union(filter.NewSet(query.Sources...)))
	if len(a.sources) > l.config.MaxSources || l.queriedSources > maxQueriedSources {
		l.setQueried(a, nil)
	}
}

func (l *Listener) setQueried(a *answer, sources filter.Set) {
	l.queriedSources += cap(sources) - cap(a.sources)
	a.sources = sources
}

func (l *Listener) startAnswer(g *group, at deadline.Time) {
	a := &answer{epoch: l.answerEpoch, group: g, at: at}
	g.setAnswer(a)
	l.answers.Set(a, at)
}

func (l *Listener) cancelAnswer(g *group) {
	if a := g.read().answer; a != nil {
		l.setQueried(a, nil)
		l.answers.Remove(a)
		g.setAnswer(nil)
	}
}

func (l *Listener) scheduleGeneralAnswer(now, at deadline.Time, maxDelay time.Duration) {
	planned := generalAnswer{owed: l.reportable.size, next: at, end: at}
	if octets, room := l.generalSize(), mld.ReportRoom(l.mtu); octets > room {
		window := maxDelay - maxDelay/10 // finish early, in case a timer fires late
		planned.perOctet = float64(window) / float64(octets+room)
		planned.next = now.Add(l.delay(time.Duration(planned.perOctet * float64(room))))
		planned.end = now.Add(window)
	}
	// An earlier query may not be fully answered yet. Its groups come first, so
	// the new plan must be no slower than the old one.
	if earlier := l.general; earlier.owed > 0 {
		planned.next = min(planned.next, earlier.next)
		planned.perOctet = min(planned.perOctet, earlier.perOctet)
	}
	l.general = planned
}

// generalSize returns the octets that the records of all groups take.
func (l *Listener) generalSize() int {
	return l.reportable.size*mld.RecordSize(0) + l.reportableSources*(mld.RecordSize(1)-mld.RecordSize(0))
}

// addGeneralAnswer adds the next packet's worth of the general answer, if it
// is due. Each group that it reports goes to the back of the line.
func (l *Listener) addGeneralAnswer(now deadline.Time) {
	a := &l.general
	if a.nextPart() > now {
		return
	}
	// An answer of one packet also states the groups that were joined after the
	// query. A longer answer keeps to its plan, and leaves them to their State
	// Change Reports.
	if !a.begun && l.generalSize() <= mld.ReportRoom(l.mtu) {
		a.owed = l.reportable.size
	}
	octets := 0
	for a.owed = min(a.owed, l.reportable.size); a.owed > 0; a.owed-- {
		g := l.reportable.front
		size := mld.RecordSize(len(g.filter().Sources))
		if octets > 0 && octets+size > mld.ReportRoom(l.mtu) {
			break
		}
		octets += size
		l.records = append(l.records, g.wholeRecord(mld.IsInclude, mld.IsExclude))
		l.reportable.rotate()
		l.work++
	}
	a.begun, a.next = true, min(a.end, a.next.Add(time.Duration(a.perOctet*float64(octets))))
}

// addSpecificAnswers adds the answers to specific queries that are due (RFC 3810 §6.3).
func (l *Listener) addSpecificAnswers(now deadline.Time) {
	for limit := l.work + sliceSize; l.work < limit; {
		a, due := l.answers.PopDue(now)
		if !due {
			break
		}
		g, queried := a.group, a.sources
		l.cancelAnswer(g)
		l.work += workPerGroup + len(queried) + len(g.filter().Sources)/copiedPerWork
		if len(queried) == 0 {
			l.records = append(l.records, g.wholeRecord(mld.IsInclude, mld.IsExclude))
		} else if wanted := queried.Where(g.filter().Wants); len(wanted) > 0 {
			// IS_IN(A*B) in INCLUDE(A), and IS_IN(B-A) in EXCLUDE(A).
			l.records = append(l.records, mld.Record{Type: mld.IsInclude, Group: g.address(), Sources: wanted})
		}
	}
}
