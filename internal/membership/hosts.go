package membership

import (
	"net/netip"

	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

// Each group is charged to one host, its holder, so that the heaviest user of a
// full table can be found. Of a group's listeners, the lightest holds it. Taking a
// heavy host's group thus seldom takes one that a light host wants too.

// hostID numbers the hosts of a table. Zero stands for all that found no free number.
// They may be innocent, so it weighs nothing.
type hostID uint16

// holding is a group's holder, and in the top bit whether that host has left it.
// The two share two bytes, since one more would make each group 16 bytes larger.
type holding uint16

const holderLeft holding = 1 << 15

func (h holding) host() hostID  { return hostID(h &^ holderLeft) }
func (h holding) hasLeft() bool { return h&holderLeft != 0 }

type host struct {
	address         address
	tag             sourceTag
	groups, sources int // only the sources that it has listed itself count
	joined          int // the routable groups that it has not left
}

// A measure is a way to weigh hosts.
type measure uint8

const (
	byGroups measure = iota
	byMemory
	measureCount
)

func (m measure) of(groups, sources int) int {
	if m == byGroups {
		return groups
	}
	return groups*groupCost + sources*sourceCost
}

type hosts struct {
	ids     map[address]hostID
	list    []host
	free    []hostID
	sources int // the sum of the hosts'
	// heaviest is updated whenever a host is looked at, so it can lag behind for a while.
	heaviest [measureCount]hostID
}

func (h *hosts) weigh(id hostID, m measure) int {
	if id == 0 {
		return 0
	}
	return m.of(h.list[id].groups, h.list[id].sources)
}

// isHolders reports whether a source was listed by its group's holder.
func (h *hosts) isHolders(g *group, s *source) bool { return s.tag == h.list[g.holding.host()].tag }

// countSource charges a group's holder with a source, or with -1 takes it off, if it is the holder's.
func (h *hosts) countSource(g *group, s *source, change int) {
	if h.isHolders(g, s) {
		h.list[g.holding.host()].sources += change
		h.sources += change
	}
}

func (h *hosts) countSources(g *group, change int) {
	for i := range g.sources {
		h.countSource(g, &g.sources[i], change)
	}
}

// lookUp returns a host's present holdings, which may be none.
func (h *hosts) lookUp(a address) host {
	if id, known := h.ids[a]; known {
		h.compare(id)
		return h.list[id]
	}
	return host{}
}

func (h *hosts) compare(id hostID) {
	for m := range measureCount {
		if h.weigh(id, m) > h.weigh(h.heaviest[m], m) {
			h.heaviest[m] = id
		}
	}
}

// heaviestWeight is zero if there are no hosts.
func (h *hosts) heaviestWeight(m measure) int {
	if h.list == nil {
		return 0
	}
	return h.weigh(h.heaviest[m], m)
}

func (h *hosts) idOf(a address) hostID {
	id, known := h.ids[a]
	switch {
	case known:
		return id
	case h.list == nil:
		h.ids, h.list = map[address]hostID{}, make([]host, 2)
		id = 1
	case len(h.free) > 0:
		id, h.free = h.free[len(h.free)-1], h.free[:len(h.free)-1]
	case len(h.list) < int(holderLeft):
		id, h.list = hostID(len(h.list)), append(h.list, host{})
	default:
		return 0
	}
	h.ids[a], h.list[id] = id, host{address: a, tag: tagOf(a)}
	return id
}

// hold makes a host the holder of a group that has none.
func (h *hosts) hold(g *group, a address) {
	g.holding = holding(h.idOf(a))
	holder := &h.list[g.holding.host()]
	holder.groups++
	h.countSources(g, +1)
	if g.isRoutable() {
		holder.joined++
	}
	h.compare(g.holding.host())
}

// release undoes hold.
func (h *hosts) release(g *group) {
	h.noteLeave(g)
	holder := &h.list[g.holding.host()]
	holder.groups--
	h.countSources(g, -1)
	if holder.groups == 0 && g.holding.host() != 0 {
		delete(h.ids, holder.address)
		h.free = append(h.free, g.holding.host())
	}
}

// noteLeave frees the group's place within its holder's limit. The holder stays
// charged for it until it expires, or another host claims it.
func (h *hosts) noteLeave(g *group) {
	if !g.holding.hasLeft() && g.isRoutable() {
		h.list[g.holding.host()].joined--
	}
	g.holding |= holderLeft
}

// followHolder acts on what a record says of who holds a group. It fails if the
// sender would have to hold it, and is at its limit.
func (t *Table) followHolder(g *group, from address, record mld.Record) bool {
	holder := &t.hosts.list[g.holding.host()]
	if holder.address == from && !g.holding.hasLeft() {
		t.hosts.compare(g.holding.host())
		blocksAll := record.Type == mld.Block && !g.exclude && len(record.Sources) >= len(g.sources)
		if blocksAll || record.Type == mld.ToInclude && len(record.Sources) == 0 {
			t.hosts.noteLeave(g)
		}
		return true
	}
	if !wantsTraffic(record) {
		return true
	}
	sender := t.hosts.lookUp(from)
	if t.isAtHostLimit(sender, g.address) {
		return !g.holding.hasLeft()
	}
	if g.holding.hasLeft() || byMemory.of(sender.groups+1, sender.sources+len(record.Sources)) < t.hosts.weigh(g.holding.host(), byMemory) {
		t.out.Work += len(g.sources)
		t.hosts.release(g)
		t.hosts.hold(g, from)
	}
	return true
}

func (t *Table) isAtHostLimit(h host, group address) bool {
	return t.config.MaxHostGroups > 0 && h.joined >= t.config.MaxHostGroups && mld.IsRoutable(group.addr())
}

// User is a host, with the groups that are charged to it and their sources.
type User struct {
	Address         netip.Addr
	Groups, Sources int
}

// Heaviest returns the host whose groups cost the most, or the zero User.
func (t *Table) Heaviest() User {
	if t.hosts.heaviestWeight(byMemory) == 0 {
		return User{}
	}
	h := &t.hosts.list[t.hosts.heaviest[byMemory]]
	return User{notify.Host(h.address).Addr(), h.groups, h.sources}
}
