package hub

import (
	"cmp"
	"context"
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

// A snapshot is of one instant, yet nothing is copied at that instant. The stream
// reads the state a slice at a time, as fast as its subscriber takes it, and undoes
// in each slice the changes that the log has gained since.

// maxRestored bounds the entries that one slice may get back from the log. If more
// have gone since the snapshot began, it is cheaper to begin a new one.
const maxRestored = 8 * maxEvents

// State is what streams follow. Only the loop calls its methods.
type State interface {
	// Statuses returns the last published status of each interface, in any order.
	Statuses() []*notify.Status
	// Entries returns the selected entries of one slice of an interface's groups.
	Entries(name string, from membership.Cursor, size int, selects func(group netip.Addr) bool) ([]notify.Change, membership.Slice)
}

func (s *stream) sendSnapshot(ctx context.Context) error {
	s.message = Message{Kind: Snapshot}
	// This send blocks while the subscriber is not reading. It comes first, so that
	// the snapshot is not taken until it can be sent.
	if err := s.send(&Message{Kind: SnapshotBegin}); err != nil {
		return err
	}
	var statuses []*notify.Status
	if err := s.publisher.Loop.Do(ctx, func(deadline.Time) {
		statuses = s.publisher.State.Statuses()
		s.hub.startAtNewest(s.subscriber)
	}); err != nil {
		return err
	}
	statuses = slices.DeleteFunc(statuses, func(status *notify.Status) bool { return !s.request.Interfaces.Selects(status.Name) })
	slices.SortFunc(statuses, func(a, b *notify.Status) int { return cmp.Compare(a.Name, b.Name) })
	for _, status := range statuses {
		if err := s.addInterface(ctx, status); err != nil {
			return err
		}
	}
	if err := s.flush(); err != nil {
		return err
	}
	s.message = Message{Kind: Changes}
	defer s.hub.markSent(s.subscriber)
	return s.send(&Message{Kind: Synced})
}

func (s *stream) addInterface(ctx context.Context, status *notify.Status) error {
	if err := s.add(Event{Interface: status.Name, Status: status}); err != nil {
		return err
	}
	for cursor := membership.Cursor(0); ; {
		entries, next, err := s.readSlice(ctx, status.Name, cursor)
		if err == nil {
			err = s.addChanges(status.Name, entries)
		}
		if cursor = next; err != nil || cursor == 0 {
			return err
		}
	}
}

// readSlice returns a slice's entries as they were at the instant of the snapshot.
func (s *stream) readSlice(ctx context.Context, name string, from membership.Cursor) ([]notify.Change, membership.Cursor, error) {
	const prefixesPerEntry = 16 // comparing with so many costs about as much as copying an entry
	var (
		entries     []notify.Change
		slice       membership.Slice
		after, last *logEntry
	)
	if err := s.publisher.Loop.Do(ctx, func(deadline.Time) {
		size := membership.SliceSize / (1 + len(s.request.Groups)/prefixesPerEntry)
		entries, slice = s.publisher.State.Entries(name, from, size, s.request.selectsGroup)
		after, last = s.hub.waiting(s.subscriber)
	}); err != nil {
		return nil, 0, err
	}
	switch after {
	case nil:
		return nil, 0, errFellBehind
	case last:
		return entries, slice.Next(), nil
	}
	s.hub.rewinding.Lock()
	defer s.hub.rewinding.Unlock()
	entries, err := rewind(entries, netChanges(after, last, name, func(group netip.Addr) bool {
		return slice.Covers(group) && s.request.selectsGroup(group)
	}))
	return entries, slice.Next(), err
}

// netChanges returns the selected entries that a part of the log has added (+1) or removed (-1) in sum.
func netChanges(after, last *logEntry, name string, selects func(group netip.Addr) bool) map[notify.Change]int {
	net := map[notify.Change]int{}
	for e := after; e != last; {
		if e = e.next; e.piece.Interface != name {
			continue
		}
		for _, change := range e.piece.Changes {
			if !selects(change.Group) {
				continue
			}
			entry := notify.Change{Group: change.Group, Source: change.Source, Excluded: change.Excluded}
			if net[entry] += [...]int{notify.Add: +1, notify.Remove: -1}[change.Op]; net[entry] == 0 {
				delete(net, entry)
			}
		}
	}
	return net
}

func rewind(entries []notify.Change, net map[notify.Change]int) ([]notify.Change, error) {
	entries = slices.DeleteFunc(entries, func(entry notify.Change) bool { return net[entry] > 0 })
	kept := len(entries)
	for entry, sum := range net {
		if sum < 0 {
			entries = append(entries, entry)
		}
	}
	if len(entries)-kept > maxRestored {
		return nil, errFellBehind
	}
	// This puts each (*,G) before its exclusions.
	slices.SortFunc(entries[kept:], func(a, b notify.Change) int { return cmp.Or(a.Group.Compare(b.Group), a.Source.Compare(b.Source)) })
	return entries, nil
}
