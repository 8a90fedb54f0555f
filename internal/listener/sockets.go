package listener

import (
	"container/list"
	"errors"
	"fmt"
	"iter"
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
)

// ErrLimit is wrapped by the errors of Listen that a higher limit would cure.
var ErrLimit = errors.New("limit exceeded")

// Socket tells apart those who ask to listen (RFC 3810 §3).
type Socket uint64

type group struct {
	deadline.Position // in Listener.changes

	address    netip.Addr
	sockets    []socketFilter
	filter     filter.Filter // the merge of the sockets' (RFC 3810 §4.2)
	reportable *list.Element // in Listener.reportable

	// Retransmission state (RFC 3810 §6.1).
	modeChangesLeft   int
	sourceChangesLeft map[netip.Addr]int

	answer       *answer // nil unless a delay timer runs
	reportedLast bool    // the flag of RFC 2710 §5
}

type socketFilter struct {
	socket Socket
	filter filter.Filter
}

// Listen is IPv6MulticastListen (RFC 3810 §3): it replaces a socket's filter
// for a group. The zero filter leaves. After an error nothing has changed.
func (l *Listener) Listen(now deadline.Time, socket Socket, address netip.Addr, f filter.Filter) error {
	if !mld.IsGroup(address) {
		return fmt.Errorf("%v is not an IPv6 multicast address", address)
	}
	for _, source := range f.Sources {
		if !mld.IsSource(source) {
			return fmt.Errorf("the source %v is not an IPv6 unicast address", source)
		}
	}
	if len(f.Sources) > l.config.MaxSources {
		return fmt.Errorf("%w: %d sources, but at most %d are allowed", ErrLimit, len(f.Sources), l.config.MaxSources)
	}
	if l.Filter(address).IsNone() && !f.IsNone() && l.listened >= l.config.MaxGroups {
		return fmt.Errorf("%w: the interface already listens to %d groups", ErrLimit, l.listened)
	}
	l.Relay(now, socket, address, f)
	return nil
}

// Relay is Listen without the checks, for a filter that a router has already
// checked and counted against its own limits.
func (l *Listener) Relay(now deadline.Time, socket Socket, address netip.Addr, f filter.Filter) {
	g := l.groups[address]
	if g == nil {
		if f.IsNone() {
			return
		}
		g = &group{address: address}
		l.groups[address] = g
	}
	g.sockets = slices.DeleteFunc(g.sockets, func(s socketFilter) bool { return s.socket == socket })
	if !f.IsNone() {
		g.sockets = append(g.sockets, socketFilter{socket, f})
	}
	l.merge(now, g)
}

// Close leaves every group of a socket.
func (l *Listener) Close(now deadline.Time, socket Socket) {
	l.closeWhere(now, func(s socketFilter) bool { return s.socket == socket })
}

// CloseAll leaves every group.
func (l *Listener) CloseAll(now deadline.Time) {
	l.closeWhere(now, func(socketFilter) bool { return true })
}

// Restrict replaces each socket's filter with the part that is permitted.
func (l *Listener) Restrict(now deadline.Time, permitted func(group netip.Addr, f filter.Filter) filter.Filter) {
	for _, g := range l.groups {
		for n := range g.sockets {
			g.sockets[n].filter = permitted(g.address, g.sockets[n].filter)
		}
		g.sockets = slices.DeleteFunc(g.sockets, func(s socketFilter) bool { return s.filter.IsNone() })
		l.merge(now, g)
	}
}

func (l *Listener) closeWhere(now deadline.Time, closed func(socketFilter) bool) {
	for _, g := range l.groups {
		if slices.ContainsFunc(g.sockets, closed) {
			g.sockets = slices.DeleteFunc(g.sockets, closed)
			l.merge(now, g)
		}
	}
}

// merge derives a group's interface state from its sockets, and reports a change.
func (l *Listener) merge(now deadline.Time, g *group) {
	l.expireOlderQuerier(now)
	old := g.filter
	g.filter = filter.Filter{}
	for _, s := range g.sockets {
		g.filter = g.filter.Merge(s.filter)
	}
	if !old.IsNone() {
		l.listened--
	}
	if !g.filter.IsNone() {
		l.listened++
	}
	if mld.IsReportable(g.address) && !g.filter.Equal(old) {
		l.reportableSources += len(g.filter.Sources) - len(old.Sources)
		switch {
		case old.IsNone():
			// Until another is heard, this may be the only listener that routers know of.
			g.reportable, g.reportedLast = l.reportable.PushBack(g), true
		case g.filter.IsNone():
			l.reportable.Remove(g.reportable)
			g.reportable = nil
			l.cancelAnswer(g)
		}
		if l.started {
			l.reportChange(now, g, old)
		}
	}
	l.forgetIfDone(g)
}

func (l *Listener) forgetIfDone(g *group) {
	if g.filter.IsNone() && g.modeChangesLeft == 0 && len(g.sourceChangesLeft) == 0 {
		delete(l.groups, g.address)
		l.changes.Remove(g)
	}
}

func (l *Listener) eachReportable() iter.Seq[*group] {
	return func(yield func(*group) bool) {
		for e := l.reportable.Front(); e != nil; e = e.Next() {
			if !yield(groupAt(e)) {
				return
			}
		}
	}
}

func groupAt(e *list.Element) *group {
	g, _ := e.Value.(*group)
	return g
}

// Len returns the number of groups that are reported.
func (l *Listener) Len() int { return l.reportable.Len() }

// IsIdle reports whether the listener holds nothing and owes no report.
func (l *Listener) IsIdle() bool { return len(l.groups) == 0 }

// Addresses returns the groups that are reported, unsorted.
func (l *Listener) Addresses() []netip.Addr {
	addresses := make([]netip.Addr, 0, l.reportable.Len())
	for g := range l.eachReportable() {
		addresses = append(addresses, g.address)
	}
	return addresses
}

// Filter returns the interface's filter for a group.
func (l *Listener) Filter(address netip.Addr) filter.Filter {
	if g := l.groups[address]; g != nil {
		return g.filter
	}
	return filter.Filter{}
}
