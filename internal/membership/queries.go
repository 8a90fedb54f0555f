package membership

import (
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
)

// This file sends specific queries (RFC 3810 §7.6.3). It departs from the RFC
// in one way: a timer is lowered when its first query leaves the pacer, not
// when the leave arrives, so that nobody is pruned without having been asked.
// With no backlog the two are the same instant.

// A check follows a leave, with the specific queries that it still needs.
type check struct {
	group      *group
	leaver     address       // the host that left last, if it was heard
	groupDue   deadline.Time // the next retransmission of Q(MA), or Never
	sourcesDue deadline.Time // the next retransmission of Q(MA,A), or Never
	groupLeft  uint8
	// These are set while a first query waits for the pacer. It must not go out
	// in a retransmission's turn, as that would delay other groups' retransmissions.
	groupUnasked, sourcesUnasked bool

	// Its place in the pacer.
	retransmits   bool
	era           uint32
	line          *line
	ahead, behind *check
}

func (c *check) cancelGroup() { c.groupDue, c.groupLeft, c.groupUnasked = deadline.Never, 0, false }

func (c *check) owesNothing() bool {
	return min(c.groupDue, c.sourcesDue) == deadline.Never && !c.groupUnasked && !c.sourcesUnasked
}

func (g *group) leaver() address {
	if g.check == nil {
		return address{}
	}
	return g.check.leaver
}

// checkOf returns a group's check, or nil. It first applies any CancelQueries since it was last used.
func (t *Table) checkOf(g *group) *check {
	if c := g.check; c != nil && c.era != t.pacer.era {
		*c = check{group: g, leaver: c.leaver, era: t.pacer.era, groupDue: deadline.Never, sourcesDue: deadline.Never}
		for i := range g.sources {
			g.sources[i].unasked, g.sources[i].queriesLeft = false, 0
		}
	}
	return g.check
}

// beginCheck returns a group's check, and begins one if there is none.
func (t *Table) beginCheck(g *group) *check {
	if t.checkOf(g) == nil {
		g.check = &check{group: g, era: t.pacer.era, groupDue: deadline.Never, sourcesDue: deadline.Never}
		t.checks++
	}
	return g.check
}

func (t *Table) endCheck(g *group) {
	if c := t.checkOf(g); c != nil {
		c.leaveLine()
		c.group, g.check = nil, nil
		t.checks--
	}
}

// queryGroup is the action "Send Q(MA)". A leave that repeats one still being
// checked merges into that check.
func (t *Table) queryGroup(now deadline.Time, g *group) {
	if !t.isQuerier || g.checking && g.filterTimer <= now.Add(t.timers.LastListenerQueryTime()) {
		return
	}
	c := t.beginCheck(g)
	c.groupDue, c.groupLeft, c.groupUnasked = deadline.Never, uint8(t.timers.LastListenerQueries()), true
	t.pacer.enqueueFirst(c)
}

// querySource is one source's share of the action "Send Q(MA,X)".
func (t *Table) querySource(now deadline.Time, g *group, s *source) {
	if !t.isQuerier || s.excluded || t.sourceEnd(s) <= now.Add(t.timers.LastListenerQueryTime()) {
		return
	}
	c := t.beginCheck(g)
	s.unasked, s.queriesLeft, c.sourcesUnasked = true, uint8(t.timers.LastListenerQueries()), true
	if c.line == nil || c.line.host != c.leaver {
		t.pacer.enqueueFirst(c)
	}
}

// retransmit queues the group if a retransmission is due. It returns the time of the
// next one that is not yet due.
func (t *Table) retransmit(now deadline.Time, g *group) deadline.Time {
	next, c := deadline.Never, t.checkOf(g)
	if c == nil {
		return next
	}
	for _, due := range [...]deadline.Time{c.groupDue, c.sourcesDue} {
		if due <= now {
			t.pacer.enqueueRetransmission(c)
		} else {
			next = min(next, due)
		}
	}
	return next
}

// CancelQueries drops all specific queries not yet sent. Timers that have been
// lowered stay so.
func (t *Table) CancelQueries() { t.pacer = pacer{era: t.pacer.era + 1} }

// sendQueries gives out as many queries as the pacer allows. A turn may find nothing
// left to ask, which costs no token, so the turns are bounded too.
func (t *Table) sendQueries(now deadline.Time) {
	for limit := t.out.Work + SliceSize; t.pacer.next() <= now; {
		if query, ok := t.pacer.release(now); ok {
			t.out.Messages = append(t.out.Messages, query)
			continue
		}
		if t.out.Work++; t.out.Work > limit {
			return
		}
		if c, first := t.pacer.dequeue(); c != nil && c.group != nil {
			t.buildQueries(now, c.group, first)
		}
	}
}

// buildQueries builds the retransmissions that are due. If first is true, it also builds the
// first queries.
func (t *Table) buildQueries(now deadline.Time, g *group, first bool) {
	c := g.check
	if c.sourcesDue <= now || first && c.sourcesUnasked {
		c.sourcesDue = t.buildSourceQueries(now, g, first)
		c.sourcesUnasked = c.sourcesUnasked && !first
	}
	if c.groupDue <= now || first && c.groupUnasked {
		c.groupDue = t.buildGroupQuery(now, g)
	}
	if next := min(c.groupDue, c.sourcesDue); next != deadline.Never {
		t.expiries.Lower(g, next)
	}
}

// buildGroupQuery is RFC 3810 §7.6.3.1. It returns when to retransmit.
func (t *Table) buildGroupQuery(now deadline.Time, g *group) deadline.Time {
	c, limit := g.check, now.Add(t.timers.LastListenerQueryTime())
	if c.groupUnasked {
		c.groupUnasked = false
		t.lowerFilterTimer(g, limit)
	}
	query := t.timers.Query(t.config.Version, g.address.addr())
	query.Suppress = query.Type == mld.QueryV2 && g.filterTimer > limit
	t.pacer.hold(query)
	c.groupLeft--
	return t.retransmissionTime(now, c.groupLeft > 0)
}

// buildSourceQueries is RFC 3810 §7.6.3.2. It returns when to retransmit.
func (t *Table) buildSourceQueries(now deadline.Time, g *group, first bool) deadline.Time {
	limit := now.Add(t.timers.LastListenerQueryTime())
	t.out.Work += len(g.sources)
	var answered, unanswered []netip.Addr
	more := false
	for i := range g.sources {
		s := &g.sources[i]
		if s.queriesLeft == 0 || s.unasked && !first {
			continue
		}
		if s.unasked {
			s.unasked = false
			t.lowerSourceTimer(g, s, limit)
		}
		if s.timer > limit {
			answered = append(answered, s.address.addr())
		} else {
			unanswered = append(unanswered, s.address.addr())
		}
		s.queriesLeft--
		more = more || s.queriesLeft > 0
	}
	// A query with the S flag lowers no timer. When the pacer is behind, it is left out so that
	// the unanswered sources go sooner.
	if onTime := now <= g.check.sourcesDue.Add(t.timers.LastListenerQueryInterval/10); onTime || !t.pacer.congested() {
		t.holdSourceQueries(g, answered, true)
	}
	t.holdSourceQueries(g, unanswered, false)
	return t.retransmissionTime(now, more)
}

func (t *Table) holdSourceQueries(g *group, sources []netip.Addr, suppress bool) {
	if t.config.Version == mld.V1 { // only an SSM mapping has sources, and the query cannot name them
		if len(sources) > 0 && !suppress {
			t.pacer.hold(t.timers.Query(mld.V1, g.address.addr()))
		}
		return
	}
	for chunk := range slices.Chunk(sources, mld.MaxQuerySources(t.mtu)) {
		query := t.timers.Query(mld.V2, g.address.addr())
		query.Suppress, query.Sources = suppress, chunk
		t.pacer.hold(query)
	}
}

func (t *Table) retransmissionTime(now deadline.Time, more bool) deadline.Time {
	if !more {
		return deadline.Never
	}
	return now.Add(t.timers.LastListenerQueryInterval)
}
