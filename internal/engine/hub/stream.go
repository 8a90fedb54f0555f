package hub

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// maxEvents is the most that one Message holds.
const maxEvents = 2048

// errFellBehind means that a subscriber's queue was dropped. Its stream starts over with a new snapshot.
var errFellBehind = errors.New("the subscriber fell too far behind")

// Request selects what a subscriber is told.
type Request struct {
	Interfaces selector.Interfaces
	Groups     selector.Prefixes
	LinkScope  bool
	Heartbeat  time.Duration
}

func (r *Request) selectsGroup(group netip.Addr) bool {
	return (r.LinkScope || mld.IsRoutable(group)) && r.Groups.Selects(group)
}

// Kind says what a Message is.
type Kind uint8

// A stream is SnapshotBegin, any number of Snapshot, Synced, and then Changes
// and Heartbeat. It starts over for a subscriber that falls too far behind.
const (
	SnapshotBegin Kind = iota
	Snapshot
	Synced
	Changes
	Heartbeat
)

// Message is one step of a stream.
type Message struct {
	Kind   Kind
	Events []Event
	More   bool // the last batch continues in the next message
}

// Event is a change on an interface or, if Status is set, its new status.
type Event struct {
	Interface string
	Change    *notify.Change
	Status    *notify.Status
}

// Publisher gives a stream access to the state that it follows.
type Publisher struct {
	Loop Loop
	// Snapshot is called by the loop, and describes the selected interfaces.
	Snapshot func(selector.Interfaces) []Part
}

// Stream passes messages to send, which may block but must not keep them, until
// ctx ends or something fails.
func (h *Hub) Stream(ctx context.Context, publisher Publisher, request Request, send func(*Message) error) error {
	subscriber, err := h.add()
	if err != nil {
		return err
	}
	defer h.remove(subscriber)
	s := stream{hub: h, publisher: publisher, subscriber: subscriber, request: request, send: send}
	for {
		err := s.sendSnapshot(ctx)
		if err == nil {
			err = s.follow(ctx)
		}
		if !errors.Is(err, errFellBehind) {
			return err
		}
	}
}

type stream struct {
	hub        *Hub
	publisher  Publisher
	subscriber *subscriber
	request    Request
	send       func(*Message) error
	message    Message // being filled
}

func (s *stream) sendSnapshot(ctx context.Context) error {
	s.message = Message{Kind: Snapshot}
	// This send blocks while the subscriber is not reading. It comes first, so that
	// the snapshot is not taken until it can be sent.
	if err := s.send(&Message{Kind: SnapshotBegin}); err != nil {
		return err
	}
	var parts []Part
	if err := s.publisher.Loop.Do(ctx, func(deadline.Time) {
		parts = s.publisher.Snapshot(s.request.Interfaces)
		s.hub.startQueueing(s.subscriber)
	}); err != nil {
		return err
	}
	for i, part := range parts {
		parts[i] = Part{} // what has been sent can be freed
		if err := s.addPart(ctx, part); err != nil {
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

func (s *stream) addPart(ctx context.Context, part Part) error {
	if !s.hub.isInSync(s.subscriber) {
		return errFellBehind
	}
	var entries []notify.Change
	if err := s.publisher.Loop.Do(ctx, func(deadline.Time) { entries = part.Entries() }); err != nil {
		return err
	}
	if err := s.add(Event{Interface: part.Status.Name, Status: &part.Status}); err != nil {
		return err
	}
	return s.addChanges(part.Status.Name, entries)
}

func (s *stream) follow(ctx context.Context) error {
	heartbeats := time.NewTicker(s.request.Heartbeat)
	defer heartbeats.Stop()
	for {
		var err error
		select {
		case <-ctx.Done():
			err = ctx.Err()
		case <-s.subscriber.wakeup:
			err = s.sendQueued()
		case <-heartbeats.C:
			err = s.sendHeartbeat(ctx)
		}
		if err != nil {
			return err
		}
	}
}

// sendHeartbeat proves that the loop is alive, and that all it had published
// by then has been sent.
func (s *stream) sendHeartbeat(ctx context.Context) error {
	if err := s.publisher.Loop.Do(ctx, func(deadline.Time) {}); err != nil {
		return err
	}
	if err := s.sendQueued(); err != nil {
		return err
	}
	return s.send(&Message{Kind: Heartbeat})
}

func (s *stream) sendQueued() error {
	batches, inSync := s.hub.take(s.subscriber)
	if !inSync {
		return errFellBehind
	}
	defer s.hub.markSent(s.subscriber)
	for _, batch := range batches {
		if s.request.Interfaces.Selects(batch.Interface) {
			if err := s.addBatch(batch); err != nil {
				return err
			}
		}
	}
	return s.flush()
}

// addBatch splits a batch only if no message can hold it.
func (s *stream) addBatch(batch *notify.Batch) error {
	if len(s.message.Events)+len(batch.Changes) >= maxEvents {
		if err := s.flush(); err != nil {
			return err
		}
	}
	if err := s.addChanges(batch.Interface, batch.Changes); err != nil || batch.Status == nil {
		return err
	}
	return s.add(Event{Interface: batch.Interface, Status: batch.Status})
}

func (s *stream) addChanges(name string, changes []notify.Change) error {
	for i := range changes {
		if s.request.selectsGroup(changes[i].Group) {
			if err := s.add(Event{Interface: name, Change: &changes[i]}); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *stream) add(event Event) error {
	if len(s.message.Events) == maxEvents {
		s.message.More = s.message.Kind == Changes
		if err := s.flush(); err != nil {
			return err
		}
	}
	s.message.Events = append(s.message.Events, event)
	return nil
}

func (s *stream) flush() error {
	if len(s.message.Events) == 0 {
		return nil
	}
	err := s.send(&s.message)
	clear(s.message.Events)
	s.message.Events, s.message.More = s.message.Events[:0], false
	return err
}
