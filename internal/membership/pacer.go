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

// A line is a queue of groups that wait for their turn to query.
type line int

const (
	// Retransmissions go first: their timers are already running down.
	retransmissions line = iota
	firstQueries
	lineCount
)

// pacer spaces a link's specific queries with a token bucket.
type pacer struct {
	lines [lineCount][]*group
	held  []mld.Message // of the group whose turn it is
	// fullAt is when the bucket will have all its tokens back.
	fullAt deadline.Time
}

// next returns when the pacer can release or dequeue, or Never if it is empty.
func (p *pacer) next() deadline.Time {
	if len(p.held)+len(p.lines[retransmissions])+len(p.lines[firstQueries]) == 0 {
		return deadline.Never
	}
	return p.fullAt.Add(-(queryBurst - 1) * queryGap)
}

// congested reports whether more groups wait to retransmit than a burst could serve.
func (p *pacer) congested() bool { return len(p.lines[retransmissions]) > queryBurst }

func (p *pacer) enqueue(g *group, l line) {
	if !g.inLine[l] {
		g.inLine[l] = true
		p.lines[l] = append(p.lines[l], g)
	}
}

// dequeue returns the group whose turn is next, and its line. There must be one.
func (p *pacer) dequeue() (*group, line) {
	l := retransmissions
	if len(p.lines[l]) == 0 {
		l = firstQueries
	}
	g := popFront(&p.lines[l])
	g.inLine[l] = false
	return g, l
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
