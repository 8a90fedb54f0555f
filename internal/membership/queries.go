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

// pending is a leave that is being checked, with the specific queries that it still needs.
type pending struct {
	leaver     address       // the host that left last, if it was heard
	groupDue   deadline.Time // the next retransmission of Q(MA), or Never
	sourcesDue deadline.Time // the next retransmission of Q(MA,A), or Never
	groupLeft  int
	// These are set while a first query waits for the pacer. It must not go out
	// in a retransmission's turn, as that would delay other groups' retransmissions.
	groupUnasked, sourcesUnasked bool
}

func (p *pending) owesNothing() bool {
	return min(p.groupDue, p.sourcesDue) == deadline.Never && !p.groupUnasked && !p.sourcesUnasked
}

func (g *group) leaver() address {
	if g.pending == nil {
		return address{}
	}
	return g.pending.leaver
}

// pendingCheck returns the group's check, and begins one if there is none.
func (g *group) pendingCheck() *pending {
	if g.pending == nil {
		g.pending = &pending{groupDue: deadline.Never, sourcesDue: deadline.Never}
	}
	return g.pending
}

func (p *pending) cancelGroup() {
	p.groupDue, p.groupLeft, p.groupUnasked = deadline.Never, 0, false
}

// queryGroup is the action "Send Q(MA)". A leave that repeats one still being
// checked merges into that check.
func (t *Table) queryGroup(now deadline.Time, g *group) {
	if !t.isQuerier || g.checking && g.filterTimer <= now.Add(t.timers.LastListenerQueryTime()) {
		return
	}
	p := t.beginQuery(g)
	p.groupDue, p.groupLeft, p.groupUnasked = deadline.Never, t.timers.LastListenerQueries(), true
}

// querySource is one source's share of the action "Send Q(MA,X)".
func (t *Table) querySource(now deadline.Time, g *group, s *source) {
	if !t.isQuerier || s.excluded || s.timer <= now.Add(t.timers.LastListenerQueryTime()) {
		return
	}
	s.unasked, s.queriesLeft = true, uint8(t.timers.LastListenerQueries())
	t.beginQuery(g).sourcesUnasked = true
}

func (t *Table) beginQuery(g *group) *pending {
	t.pacer.enqueue(g, firstQueries)
	return g.pendingCheck()
}

// retransmit queues the group if a retransmission is due. It returns the time of the next one
// that is not yet due.
func (t *Table) retransmit(now deadline.Time, g *group) deadline.Time {
	next := deadline.Never
	if g.pending == nil {
		return next
	}
	for _, due := range [...]deadline.Time{g.pending.groupDue, g.pending.sourcesDue} {
		if due <= now {
			t.pacer.enqueue(g, retransmissions)
		} else {
			next = min(next, due)
		}
	}
	return next
}

// CancelQueries drops all specific queries not yet sent. Timers that have been
// lowered stay so.
func (t *Table) CancelQueries() {
	for g := range t.expiries.All() {
		g.pending, g.inLine = nil, [lineCount]bool{}
		for i := range g.sources {
			g.sources[i].unasked, g.sources[i].queriesLeft = false, 0
		}
	}
	t.pacer = pacer{}
}

// sendQueries gives out as many queries as the pacer allows.
func (t *Table) sendQueries(now deadline.Time) {
	for t.pacer.next() <= now {
		if query, ok := t.pacer.release(now); ok {
			t.out.Messages = append(t.out.Messages, query)
		} else if g, l := t.pacer.dequeue(); g.pending != nil {
			t.buildQueries(now, g, l == firstQueries)
		}
	}
}

// buildQueries builds the retransmissions that are due. If first is true, it also builds the
// first queries.
func (t *Table) buildQueries(now deadline.Time, g *group, first bool) {
	p := g.pending
	if p.sourcesDue <= now || first && p.sourcesUnasked {
		p.sourcesDue = t.buildSourceQueries(now, g, first)
		p.sourcesUnasked = p.sourcesUnasked && !first
	}
	if p.groupDue <= now || first && p.groupUnasked {
		p.groupDue = t.buildGroupQuery(now, g)
	}
	if next := min(p.groupDue, p.sourcesDue); next != deadline.Never {
		t.expiries.Lower(g, next)
	}
}

// buildGroupQuery is RFC 3810 §7.6.3.1. It returns when to retransmit.
func (t *Table) buildGroupQuery(now deadline.Time, g *group) deadline.Time {
	p, limit := g.pending, now.Add(t.timers.LastListenerQueryTime())
	if p.groupUnasked {
		p.groupUnasked = false
		t.lowerFilterTimer(g, limit)
	}
	query := t.timers.Query(t.config.Version, g.address.addr())
	query.Suppress = query.Type == mld.QueryV2 && g.filterTimer > limit
	t.pacer.hold(query)
	p.groupLeft--
	return t.retransmissionTime(now, p.groupLeft > 0)
}

// buildSourceQueries is RFC 3810 §7.6.3.2. It returns when to retransmit.
func (t *Table) buildSourceQueries(now deadline.Time, g *group, first bool) deadline.Time {
	limit := now.Add(t.timers.LastListenerQueryTime())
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
	if onTime := now <= g.pending.sourcesDue.Add(t.timers.LastListenerQueryInterval/10); onTime || !t.pacer.congested() {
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
