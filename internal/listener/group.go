package listener

import (
	"net/netip"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
)

// group is kept to 80 bytes, as a proxy has one for each group of its downstreams.
type group struct {
	deadline.Position // in Listener.changes

	slot         int32  // in index.all
	epoch, asked uint32 // those of Listener.sweep that it has caught up with

	exclude         bool
	modeChangesLeft uint8 // retransmission state (RFC 3810 §6.1)
	reportedLast    bool  // the flag of RFC 2710 §5
	linedUpInV1     bool  // its join or leave waits to be sent

	key           [16]byte
	chain         *group // in its bucket of the index
	ahead, behind *group // in Listener.reportable
	owner         Socket // its only socket, unless it is shared
	detail        *detail
}

// detail is what an idle group of one socket and no sources does without.
type detail struct {
	sources filter.Set
	changes []sourceChange // sorted
	shared  *shared        // nil unless several sockets listen
	answer  *answer        // nil unless a delay timer runs
}

func (g *group) address() netip.Addr { return netip.AddrFrom16(g.key) }

// filter returns the merge of the sockets' filters (RFC 3810 §4.2).
func (g *group) filter() filter.Filter {
	return filter.Filter{Exclude: g.exclude, Sources: g.read().sources}
}

func (g *group) read() detail {
	if g.detail == nil {
		return detail{}
	}
	return *g.detail
}

// edit changes the detail, which takes memory only while it holds something.
func (g *group) edit(change func(detail) detail) {
	switch d := change(g.read()); {
	case len(d.sources) == 0 && len(d.changes) == 0 && d.shared == nil && d.answer == nil:
		g.detail = nil
	case g.detail == nil:
		g.detail = new(d)
	default:
		*g.detail = d
	}
}

func (g *group) setAnswer(a *answer) {
	g.edit(func(d detail) detail { d.answer = a; return d })
}

func (g *group) owesChanges() bool { return g.modeChangesLeft > 0 || len(g.read().changes) > 0 }

func (g *group) isInLine() bool { return g.ahead != nil }

// line is a ring of groups. container/list would cost 48 bytes for each.
type line struct {
	front *group
	size  int
}

func (l *line) pushBack(g *group) {
	if l.size++; l.front == nil {
		l.front, g.ahead, g.behind = g, g, g
		return
	}
	g.ahead, g.behind = l.front.ahead, l.front
	g.ahead.behind, g.behind.ahead = g, g
}

func (l *line) remove(g *group) {
	g.ahead.behind, g.behind.ahead = g.behind, g.ahead
	if l.size--; l.size == 0 {
		l.front = nil
	} else if l.front == g {
		l.front = g.behind
	}
	g.ahead, g.behind = nil, nil
}

// rotate sends the front group to the back.
func (l *line) rotate() { l.front = l.front.behind }
