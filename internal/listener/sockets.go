package listener

import (
	"errors"
	"fmt"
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
	l.expireOlderQuerier(now)
	g := l.find(now, address.As16())
	if g == nil {
		if f.IsNone() {
			return
		}
		g = &group{key: address.As16(), epoch: l.sweep.epoch, asked: l.sweep.asked}
		l.groups.add(g)
	}
	l.work += len(f.Sources)
	f.Sources = slices.Clone(f.Sources) // without the spare room that the caller's list may have
	switch s := g.read().shared; {
	case s != nil:
		l.share(now, g, s, socket, f)
	case g.owner == socket || g.filter().IsNone():
		g.owner = socket
		l.setFilter(now, g, f, nil)
	case !f.IsNone():
		s = &shared{}
		s.set(g.owner, g.filter())
		l.share(now, g, s, socket, f)
	}
	l.forgetIfDone(g)
}

// share replaces one filter among several.
func (l *Listener) share(now deadline.Time, g *group, s *shared, socket Socket, f filter.Filter) {
	old := s.set(socket, f)
	if l.work += len(old.Sources); old.Equal(f) {
		return
	}
	l.work += (len(s.sockets) + len(s.included.sources) + len(s.excluded.sources)) / copiedPerWork
	if len(s.sockets) > 1 {
		l.setFilter(now, g, s.merged(), s)
		return
	}
	g.owner = s.sockets[0].socket
	l.setFilter(now, g, s.sockets[0].filter, nil)
}

// CloseAll leaves every group, for good. If they are many, Advance does the rest.
func (l *Listener) CloseAll(now deadline.Time) {
	l.expireOlderQuerier(now)
	l.closed = true
	l.cancelAnswers()
	l.advanceSweep(now)
}

// setFilter gives a group its interface state, and reports a change.
func (l *Listener) setFilter(now deadline.Time, g *group, f filter.Filter, s *shared) {
	old := g.filter()
	g.exclude = f.Exclude
	g.edit(func(d detail) detail { d.sources, d.shared = f.Sources, s; return d })
	if !old.IsNone() {
		l.listened--
	}
	if !f.IsNone() {
		l.listened++
	}
	if !mld.IsReportable(g.address()) || f.Equal(old) {
		return
	}
	l.reportableSources += len(f.Sources) - len(old.Sources)
	switch {
	case old.IsNone():
		l.reportable.pushBack(g)
		g.reportedLast = true // until another is heard, this may be the only listener that routers know of
	case f.IsNone():
		l.reportable.remove(g)
		l.cancelAnswer(g)
	}
	if l.started {
		l.reportChange(now, g, old)
	}
}

func (l *Listener) forgetIfDone(g *group) {
	if g.filter().IsNone() && !g.owesChanges() {
		l.groups.remove(g)
		l.changes.Remove(g)
	}
}

// Len returns the number of groups that are reported.
func (l *Listener) Len() int { return l.reportable.size }

// Leaving returns how many groups and sources are kept only until their leave has been repeated.
func (l *Listener) Leaving() (groups, sources int) {
	return len(l.groups.all) - l.listened, l.droppedSources
}

// IsIdle reports whether the listener holds nothing and owes no report.
func (l *Listener) IsIdle() bool { return len(l.groups.all) == 0 && len(l.outbox) == 0 }

// Addresses returns the groups that are reported, unsorted.
func (l *Listener) Addresses() []netip.Addr {
	addresses := make([]netip.Addr, 0, l.reportable.size)
	for _, g := range l.groups.all {
		if g.isInLine() {
			addresses = append(addresses, g.address())
		}
	}
	return addresses
}

// AddressesFrom is Addresses a slice at a time. A walk starts and ends at cursor 0. Like a sweep
// it goes from the last group to the first, so it may repeat one but misses none that lasts.
func (l *Listener) AddressesFrom(cursor int) (addresses []netip.Addr, next int) {
	rest := l.groups.all
	if cursor != 0 {
		rest = rest[:min(cursor, len(rest))]
	}
	next = max(len(rest)-sliceSize, 0)
	for _, g := range rest[next:] {
		if g.isInLine() {
			addresses = append(addresses, g.address())
		}
	}
	return addresses, next
}

// Filter returns the interface's filter for a group.
func (l *Listener) Filter(address netip.Addr) filter.Filter {
	if g := l.groups.get(address.As16()); g != nil {
		return g.filter()
	}
	return filter.Filter{}
}
