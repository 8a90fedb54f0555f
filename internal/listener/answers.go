package listener

import (
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
)

// answer is a group's running delay timer.
type answer struct {
	deadline.Slot
	group   *group
	at      deadline.Time // read in MLDv1 only
	sources filter.Set    // those that were queried; empty asks for the whole filter
}

// generalAnswer is the pending answer to a General Query. One that needs many
// packets is spread over the delay (RFC 3810 §6.3).
type generalAnswer struct {
	owed     int // groups from the front of Listener.reported; zero if nothing is pending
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
	at := now.Add(l.delay(query.MaxResponseDelay))
	g := l.groups[query.Group]
	switch {
	case l.general.owed == l.reported.Len() && !l.general.begun && l.general.end <= at && l.general.owed > 0:
		// Rule 1: a general answer will have covered it by then.
	case !query.Group.IsValid():
		l.scheduleGeneralAnswer(now, at, query.MaxResponseDelay) // rule 2
	case g == nil || g.reported == nil:
		// There is nothing to report.
	case g.answer == nil:
		l.startAnswer(g, at) // rule 3
		l.recordSources(g.answer, query)
	case len(query.Sources) == 0 || len(g.answer.sources) == 0:
		g.answer.sources = nil // rule 4
		l.answers.Lower(g.answer, at)
	default:
		l.recordSources(g.answer, query) // rule 5
		l.answers.Lower(g.answer, at)
	}
}

// recordSources falls back to the whole filter past the limit, so that queries
// cannot use up memory (RFC 3810 §10.1). That answers them all the same.
func (l *Listener) recordSources(a *answer, query *mld.Message) {
	if a.sources = a.sources.Union(filter.NewSet(query.Sources...)); len(a.sources) > l.config.MaxSources {
		a.sources = nil
	}
}

func (l *Listener) startAnswer(g *group, at deadline.Time) {
	g.answer = &answer{group: g, at: at}
	l.answers.Set(g.answer, at)
}

func (l *Listener) cancelAnswer(g *group) {
	if g.answer != nil {
		l.answers.Remove(g.answer)
		g.answer = nil
	}
}

func (l *Listener) scheduleGeneralAnswer(now, at deadline.Time, maxDelay time.Duration) {
	planned := generalAnswer{owed: l.reported.Len(), next: at, end: at}
	if octets, room := l.generalSize(), mld.ReportRoom(l.mtu); octets > room {
		window := maxDelay - maxDelay/10 // the rest is for a late timer
		planned.perOctet = float64(window) / float64(octets+room)
		planned.next = now.Add(l.delay(time.Duration(planned.perOctet * float64(room))))
		planned.end = now.Add(window)
	}
	// What an earlier query is owed stands at the front of the line, and stays on time.
	if earlier := l.general; earlier.owed > 0 {
		planned.next = min(planned.next, earlier.next)
		planned.perOctet = min(planned.perOctet, earlier.perOctet)
	}
	l.general = planned
}

// generalSize returns the octets that the records of all groups take.
func (l *Listener) generalSize() int {
	return l.reported.Len()*mld.RecordSize(0) + l.reportedSources*(mld.RecordSize(1)-mld.RecordSize(0))
}

// generalRecords returns the next packet's worth of the general answer, if it
// is due. Each group that it reports goes to the back of the line.
func (l *Listener) generalRecords(now deadline.Time) (records []mld.Record) {
	a := &l.general
	if a.nextPart() > now {
		return nil
	}
	// Groups joined since the query belong in the answer too. Where it takes many
	// packets they would upset the pace, and their State Change Reports must do.
	if !a.begun && l.generalSize() <= mld.ReportRoom(l.mtu) {
		a.owed = l.reported.Len()
	}
	octets := 0
	for a.owed = min(a.owed, l.reported.Len()); a.owed > 0; a.owed-- {
		g := groupAt(l.reported.Front())
		size := mld.RecordSize(len(g.filter.Sources))
		if octets > 0 && octets+size > mld.ReportRoom(l.mtu) {
			break
		}
		octets += size
		records = append(records, g.wholeRecord(mld.IsInclude, mld.IsExclude))
		l.reported.MoveToBack(g.reported)
	}
	a.begun, a.next = true, min(a.end, a.next.Add(time.Duration(a.perOctet*float64(octets))))
	return records
}

// specificRecords returns the answers to specific queries that are due (RFC 3810 §6.3).
func (l *Listener) specificRecords(now deadline.Time) (records []mld.Record) {
	for range answersPerAdvance {
		a, due := l.answers.PopDue(now)
		if !due {
			break
		}
		g := a.group
		g.answer = nil
		if len(a.sources) == 0 {
			records = append(records, g.wholeRecord(mld.IsInclude, mld.IsExclude))
		} else if wanted := a.sources.Where(g.filter.Wants); len(wanted) > 0 {
			// IS_IN(A*B) in INCLUDE(A), and IS_IN(B-A) in EXCLUDE(A).
			records = append(records, mld.Record{Type: mld.IsInclude, Group: g.address, Sources: wanted})
		}
	}
	return records
}
