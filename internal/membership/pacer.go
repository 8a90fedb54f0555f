package membership

import (
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
)

// A Linux host queues 32 queries for an interface and drops the rest, so an
// unpaced burst would prune listeners that never saw their query.
const (
	queryBurst = 16
	queryGap   = time.Millisecond
)

const (
	// maxLines bounds the hosts that have a line of their own. The rest share one.
	maxLines = 4096
	// Retransmissions go first, because their timers are already running. One turn in so
	// many is offered to a host with few waiting leaves, so that they cannot starve it.
	shortLineTurn = 8
	// longLine is a second's worth of queries.
	longLine = int(time.Second / queryGap)
)

// A line holds the checks that one host's leaves have begun, until their first query.
type line struct {
	host        address
	first, last *check
	length      int
}

// pacer spaces a link's specific queries with a token bucket, and serves the hosts' lines in turn.
type pacer struct {
	// era counts the times that all queries were cancelled. A check of an earlier
	// era is in no queue, whatever its fields say.
	era             uint32
	retransmissions []*check
	lines           map[address]*line
	turns           []*line
	turn            int
	held            []mld.Message // of the group whose turn it is
	// fullAt is when the bucket will have all its tokens back.
	fullAt deadline.Time
}

// next returns when the pacer can release or dequeue, or Never if it is empty.
func (p *pacer) next() deadline.Time {
	if len(p.held)+len(p.retransmissions)+len(p.turns) == 0 {
		return deadline.Never
	}
	return p.fullAt.Add(-(queryBurst - 1) * queryGap)
}

// congested reports whether more groups wait to retransmit than a burst could serve.
func (p *pacer) congested() bool { return len(p.retransmissions) > queryBurst }

func (p *pacer) enqueueRetransmission(c *check) {
	if !c.retransmits {
		c.retransmits = true
		p.retransmissions = append(p.retransmissions, c)
	}
}

// enqueueFirst puts a check in its leaver's line, unless it already stands in a shorter one.
func (p *pacer) enqueueFirst(c *check) {
	l := p.lineOf(c.leaver)
	if c.line != nil && c.line.length <= l.length+1 {
		return
	}
	c.leaveLine()
	if c.line, c.ahead = l, l.last; l.last == nil {
		l.first = c
	} else {
		l.last.behind = c
	}
	l.last = c
	l.length++
}

func (p *pacer) lineOf(host address) *line {
	if p.lines[host] == nil && len(p.lines) >= maxLines {
		host = address{}
	}
	if p.lines == nil {
		p.lines = map[address]*line{}
	}
	if p.lines[host] == nil {
		p.lines[host] = &line{host: host}
		p.turns = append(p.turns, p.lines[host])
	}
	return p.lines[host]
}

func (c *check) leaveLine() {
	l := c.line
	if l == nil {
		return
	}
	if c.ahead == nil {
		l.first = c.behind
	} else {
		c.ahead.behind = c.behind
	}
	if c.behind == nil {
		l.last = c.ahead
	} else {
		c.behind.ahead = c.ahead
	}
	c.line, c.ahead, c.behind = nil, nil, nil
	l.length--
}

// dequeue returns the check whose turn it is, if any, and whether the turn is for first queries.
func (p *pacer) dequeue() (c *check, first bool) {
	p.turn++
	if len(p.turns) > 0 && (len(p.retransmissions) == 0 || p.turn%shortLineTurn == 0) {
		l := popFront(&p.turns)
		if c = l.first; c != nil && (len(p.retransmissions) == 0 || l.length <= queryBurst) {
			c.leaveLine()
		} else {
			c = nil
		}
		if l.length > 0 {
			p.turns = append(p.turns, l)
		} else if delete(p.lines, l.host); len(p.turns) == 0 {
			p.lines = nil
		}
		return c, true
	}
	c = popFront(&p.retransmissions)
	c.retransmits = false
	return c, false
}

func (p *pacer) hold(query mld.Message) { p.held = append(p.held, query) }

// release spends a token on the oldest held query, if there is one.
func (p *pacer) release(now deadline.Time) (mld.Message, bool) {
	if len(p.held) == 0 {
		return mld.Message{}, false
	}
	p.fullAt = max(p.fullAt, now).Add(queryGap)
	return popFront(&p.held), true
}

// popFront keeps no reference to what it returns, nor to an emptied queue.
func popFront[T any](queue *[]T) T {
	var zero T
	front := (*queue)[0]
	(*queue)[0] = zero
	if *queue = (*queue)[1:]; len(*queue) == 0 {
		*queue = nil
	}
	return front
}
