// Package hub passes membership changes to subscribers. A slow subscriber delays
// neither the loop nor any other subscriber.
package hub

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

// ErrTooManySubscribers refuses a subscriber past Limits.Subscribers.
var ErrTooManySubscribers = errors.New("the limit on subscribers is reached")

// Limits bound what subscribers cost.
type Limits struct {
	Subscribers int
	// Backlog is how many events may wait for one subscriber. Past it they are
	// dropped, and the subscriber gets a fresh snapshot.
	Backlog int
}

// Loop is the one goroutine that may touch the agent's state. Do runs f there, and waits for it.
type Loop interface {
	Do(ctx context.Context, f func(now deadline.Time)) error
}

// A Part is one interface's share of a snapshot.
type Part struct {
	Status notify.Status
	// Entries is called by the loop, at any later time. It returns the
	// entries as they were when the Part was made.
	Entries func() []notify.Change
}

// Statistics describe the subscribers.
type Statistics struct {
	Subscribers      int
	Resyncs, Refused uint64
	// Backlog is the most events that are queued for any one subscriber.
	Backlog int
	// Lag is the age of the oldest change or snapshot that some subscriber has yet to be sent.
	Lag time.Duration
}

// Hub connects one publisher to its subscribers.
type Hub struct {
	limits Limits

	mu               sync.Mutex
	subscribers      map[*subscriber]struct{}
	resyncs, refused uint64
}

// subscriber is a queue between the publisher and one stream. Hub.mu guards it.
type subscriber struct {
	// inSync is set while the queue holds every batch since the last snapshot.
	inSync  bool
	queue   []*notify.Batch // shared with other subscribers, and never written to
	backlog int             // events in the queue
	wakeup  chan struct{}

	queuedAt    time.Time // when the first batch in the queue was added
	unsentSince time.Time // when the oldest unsent batch or snapshot became due; zero if all is sent
}

// New returns a hub without subscribers.
func New(limits Limits) *Hub {
	return &Hub{limits: limits, subscribers: map[*subscriber]struct{}{}}
}

// Publish queues a copy of batch for every subscriber. Only the loop calls it.
func (h *Hub) Publish(batch notify.Batch) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.subscribers) == 0 {
		return
	}
	shared := &notify.Batch{Interface: batch.Interface, Changes: slices.Clone(batch.Changes), Status: batch.Status}
	size := len(batch.Changes)
	if batch.Status != nil {
		size++
	}
	now := time.Now()
	for s := range h.subscribers {
		switch {
		case !s.inSync:
			continue
		case s.backlog > h.limits.Backlog:
			s.inSync, s.queue, s.backlog = false, nil, 0
			h.resyncs++
		default:
			s.enqueue(now, shared, size)
		}
		select {
		case s.wakeup <- struct{}{}:
		default:
		}
	}
}

func (s *subscriber) enqueue(now time.Time, batch *notify.Batch, size int) {
	if len(s.queue) == 0 {
		s.queuedAt = now
	}
	if s.unsentSince.IsZero() {
		s.unsentSince = now
	}
	s.queue = append(s.queue, batch)
	s.backlog += size
}

// Statistics returns the present figures.
func (h *Hub) Statistics() Statistics {
	h.mu.Lock()
	defer h.mu.Unlock()
	statistics := Statistics{Subscribers: len(h.subscribers), Resyncs: h.resyncs, Refused: h.refused}
	for s := range h.subscribers {
		statistics.Backlog = max(statistics.Backlog, s.backlog)
		if !s.unsentSince.IsZero() {
			statistics.Lag = max(statistics.Lag, time.Since(s.unsentSince))
		}
	}
	return statistics
}

func (h *Hub) add() (*subscriber, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.subscribers) >= h.limits.Subscribers {
		h.refused++
		return nil, ErrTooManySubscribers
	}
	s := &subscriber{wakeup: make(chan struct{}, 1), unsentSince: time.Now()}
	h.subscribers[s] = struct{}{}
	return s, nil
}

func (h *Hub) remove(s *subscriber) {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.subscribers, s)
}

// startQueueing begins to queue for s. The loop calls it as it takes a snapshot.
func (h *Hub) startQueueing(s *subscriber) {
	h.mu.Lock()
	defer h.mu.Unlock()
	s.inSync = true
}

func (h *Hub) isInSync(s *subscriber) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return s.inSync
}

// take empties the queue. If s is no longer in sync, batches have been dropped.
func (h *Hub) take(s *subscriber) (batches []*notify.Batch, inSync bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	batches, s.queue, s.backlog = s.queue, nil, 0
	return batches, s.inSync
}

// markSent notes that all that s has taken is sent, so its lag now counts from the
// oldest batch still queued. If s is waiting for a new snapshot, its lag keeps growing.
func (h *Hub) markSent(s *subscriber) {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case len(s.queue) > 0:
		s.unsentSince = s.queuedAt
	case s.inSync:
		s.unsentSince = time.Time{}
	}
}
