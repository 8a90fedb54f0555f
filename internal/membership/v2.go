package membership

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

// ApplyRecord applies a valid MLDv2 record, or the translation of an MLDv1
// message. At the source limit it applies what fits, and says so.
func (t *Table) ApplyRecord(now deadline.Time, from netip.Addr, record mld.Record, version mld.Version) discard.Reason {
	t.out.Work += 1 + len(record.Sources)
	g := t.groups.get(record.Group.As16())
	if g == nil {
		if !wantsTraffic(record) {
			return discard.None
		}
		var refusal discard.Reason
		if g, refusal = t.create(now, record.Group.As16(), from.As16()); g == nil {
			t.NoteRefusal(now)
			return refusal
		}
	} else if !t.followHolder(g, from.As16(), record) {
		t.NoteRefusal(now)
		return discard.HostLimit
	}
	untracked := t.track(now, g, from.As16(), record, version)
	if now < g.olderHostTimer { // RFC 3810 §8.3.2
		switch record.Type {
		case mld.Block:
			return untracked
		case mld.ToExclude:
			record.Sources = nil
		default:
		}
	}
	r := row{Table: t, now: now, group: g, from: from.As16(), earlierReporter: g.lastReporter, sources: record.Sources}
	if wantsTraffic(record) {
		g.lastReporter = r.from
	}
	first := len(t.out.Changes)
	if g.exclude {
		r.applyInExclude(record.Type)
	} else {
		r.applyInInclude(record.Type)
	}
	if r.pruned || g.isEmpty() { // a new group is empty if its sources were refused
		t.expire(now, g)
	}
	t.blame(first, r.from)
	t.sendQueries(now)
	if c := g.check; r.asked && c != nil && c.line != nil && c.line.length > longLine {
		untracked = discard.QueryBacklog
	}
	return cmp.Or(r.refusal, untracked)
}

func wantsTraffic(record mld.Record) bool {
	return record.Type.IsExclude() || record.Type != mld.Block && len(record.Sources) > 0
}

// A row is one record meeting one group's state. Its methods are the actions of
// the tables in RFC 3810 §7.4.1 and §7.4.2.
type row struct {
	*Table
	now             deadline.Time
	group           *group
	from            address
	sources         []netip.Addr // the record's
	earlierReporter address
	// How many of a full group's sources each host has listed, once makeRoomForSource has counted them.
	listedBy map[sourceTag]int
	heaviest sourceTag

	refusal discard.Reason
	asked   bool // the record has caused a query
	pruned  bool // a fast or immediate leave has ended a timer, so the group must be expired now
}

// applyInInclude holds the rows for the state INCLUDE(A) and a record (B).
func (r *row) applyInInclude(recordType mld.RecordType) {
	switch recordType {
	case mld.IsInclude, mld.Allow: // INCLUDE(A+B)
		r.requestListed() // (B)=MALI

	case mld.Block: // INCLUDE(A)
		r.queryListed() // Send Q(MA,A*B)

	case mld.ToInclude: // INCLUDE(A+B)
		r.requestListed() // (B)=MALI
		r.queryUnlisted() // Send Q(MA,A-B)

	case mld.IsExclude: // EXCLUDE(A*B,B-A)
		r.switchToExclude()    // (B-A)=0; Delete (A-B)
		r.refreshFilterTimer() // Filter Timer=MALI

	case mld.ToExclude: // EXCLUDE(A*B,B-A)
		r.switchToExclude()    // (B-A)=0; Delete (A-B)
		r.queryListed()        // Send Q(MA,A*B)
		r.refreshFilterTimer() // Filter Timer=MALI
	}
}

// applyInExclude holds the rows for the state EXCLUDE(X,Y) and a record (A).
func (r *row) applyInExclude(recordType mld.RecordType) {
	switch recordType {
	case mld.IsInclude, mld.Allow: // EXCLUDE(X+A,Y-A)
		r.requestListed() // (A)=MALI

	case mld.Block: // EXCLUDE(X+(A-Y),Y)
		r.addUnknown(r.group.filterTimer) // (A-X-Y)=Filter Timer
		r.queryListed()                   // Send Q(MA,A-Y)

	case mld.ToInclude: // EXCLUDE(X+A,Y-A)
		r.requestListed()  // (A)=MALI
		r.queryUnlisted()  // Send Q(MA,X-A)
		r.queryAnySource() // Send Q(MA)

	case mld.IsExclude: // EXCLUDE(A-Y,Y*A)
		r.deleteUnlisted()     // Delete (X-A); Delete (Y-A)
		r.addUnknown(r.mali()) // (A-X-Y)=MALI
		r.refreshFilterTimer() // Filter Timer=MALI

	case mld.ToExclude: // EXCLUDE(A-Y,Y*A)
		r.deleteUnlisted()                // Delete (X-A); Delete (Y-A)
		r.addUnknown(r.group.filterTimer) // (A-X-Y)=Filter Timer
		r.queryListed()                   // Send Q(MA,A-Y)
		r.refreshFilterTimer()            // Filter Timer=MALI
	}
}

// mali is when the Multicast Address Listening Interval that starts now ends.
func (r *row) mali() deadline.Time { return r.now.Add(r.listeningInterval) }

func (r *row) refreshFilterTimer() { r.startFilterTimer(r.now, r.group) }

// insert adds a source at position i, or notes that the group is full.
func (r *row) insert(i int, s source) bool {
	refusal := r.insertSource(r.group, i, s, r.from)
	if refusal != discard.None {
		r.refusal = refusal
		r.NoteRefusal(r.now)
	}
	return refusal == discard.None
}

// requestListed gives the record's sources a full timer.
func (r *row) requestListed() {
	g, timer, tag := r.group, r.mali(), tagOf(r.from)
	for _, a := range r.sources {
		i, known := g.search(a)
		if !known {
			if len(g.sources) >= r.config.MaxSources && r.makeRoomForSource() {
				i, _ = g.search(a)
			}
			if r.insert(i, source{address: a.As16(), timer: timer}) && !g.exclude {
				r.added(g, a, false)
			}
			continue
		}
		s := &g.sources[i]
		if s.excluded {
			r.removed(g, a, true, notify.FilterChange)
		}
		if s.unasked { // answered before it was asked
			s.unasked, s.queriesLeft = false, 0
		}
		s.timer, s.excluded, s.checking, s.shared = timer, false, false, s.shared || s.tag != tag
	}
	if len(r.sources) > 0 {
		r.expiries.Lower(g, timer)
	}
}

// addUnknown puts the record's new sources on the Requested List. In EXCLUDE
// mode that changes nothing for routing.
func (r *row) addUnknown(timer deadline.Time) {
	checking := r.group.checking && timer == r.group.filterTimer
	for _, a := range r.sources {
		if i, known := r.group.search(a); !known {
			r.insert(i, source{address: a.As16(), timer: timer, checking: checking})
		}
	}
}

// deleteUnlisted forgets the sources that the record does not name.
func (r *row) deleteUnlisted() {
	if len(r.group.sources) == 0 {
		return
	}
	r.group.markListed(r.sources)
	r.deleteSources(r.group, func(s source) bool {
		if s.excluded && !s.listed {
			r.removed(r.group, s.address.addr(), true, notify.FilterChange)
		}
		return !s.listed
	})
}

// switchToExclude announces (*,G) before it withdraws the sources, so that
// none of them is ever unwanted.
func (r *row) switchToExclude() {
	g := r.group
	included := g.appendRemovals(nil, notify.FilterChange)
	r.deleteUnlisted()
	g.exclude = true
	r.added(g, anySource, false)
	for _, a := range r.sources {
		if i, known := g.search(a); !known && r.insert(i, source{address: a.As16(), excluded: true}) {
			r.added(g, a, true)
		}
	}
	r.out.Changes = append(r.out.Changes, included...)
}

func (r *row) queryListed() {
	for _, a := range r.sources {
		if s := r.group.find(a); s != nil {
			r.query(s)
		}
	}
}

func (r *row) queryUnlisted() {
	r.out.Work += len(r.group.sources)
	r.group.markListed(r.sources)
	for i := range r.group.sources {
		if s := &r.group.sources[i]; !s.listed {
			r.query(s)
		}
	}
}

func (r *row) query(s *source) {
	if !s.excluded && r.prunesAtOnce(r.now, r.group, s.address.addr()) {
		r.lowerSourceTimer(r.group, s, r.now)
		r.pruned = true
	} else if !s.excluded {
		r.beginCheck(r.group).leaver, r.asked = r.from, true
		r.querySource(r.now, r.group, s)
	}
}

func (r *row) queryAnySource() {
	if r.prunesAtOnce(r.now, r.group, anySource) {
		r.lowerFilterTimer(r.group, r.now)
		r.pruned = true
	} else {
		r.beginCheck(r.group).leaver, r.asked = r.from, true
		r.queryGroup(r.now, r.group)
	}
}

// hearQueryV2 is RFC 3810 §7.6.1. It waits for this router's Last Listener
// Query Time, or longer if the query gives listeners longer to answer.
func (t *Table) hearQueryV2(now deadline.Time, g *group, query *mld.Message) {
	if query.Suppress {
		return
	}
	interval := max(t.timers.LastListenerQueryInterval, query.MaxResponseDelay)
	limit := now.Add(time.Duration(t.timers.LastListenerQueries()) * interval)
	if len(query.Sources) == 0 && g.exclude && limit < t.filterEnd(g) {
		t.lowerFilterTimer(g, limit)
	}
	for _, a := range query.Sources {
		if s := g.find(a); s != nil && !s.excluded && limit < t.sourceEnd(s) {
			t.lowerSourceTimer(g, s, limit)
		}
	}
}
