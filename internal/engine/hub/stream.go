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

// errFellBehind means that a subscriber has lost its place in the log. Its stream starts over with a new snapshot.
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
	Loop  Loop
	State State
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
	for {
		pieces, more, err := s.hub.take(s.subscriber)
		if len(pieces) == 0 {
			return err
		}
		for _, p := range pieces {
			if err := s.addPiece(p); err != nil {
				return err
			}
		}
		if !more {
			if err := s.flush(); err != nil {
				return err
			}
			s.hub.markSent(s.subscriber)
		}
	}
}

// addPiece splits a batch only if no message can hold it.
func (s *stream) addPiece(batch *piece) error {
	if !s.request.Interfaces.Selects(batch.Interface) {
		return nil
	}
	if !batch.continues && len(s.message.Events)+len(batch.Changes) >= maxEvents {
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
