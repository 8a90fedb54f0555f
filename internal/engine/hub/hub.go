// Package hub hands the state's changes to subscribers, none of which can delay
// the state's owner or another subscriber.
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

// Owner runs functions on the goroutine that owns the state.
type Owner interface {
	Do(ctx context.Context, f func(now deadline.Time)) error
}

// A Part is one interface's share of a snapshot.
type Part struct {
	Status notify.Status
	// Entries is called by the owner, at any later time. It returns the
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
	// live is set while the queue holds every batch since the last snapshot.
	live    bool
	queue   []*notify.Batch // shared with other subscribers, and never written to
	backlog int             // events in the queue
	wakeup  chan struct{}

	queuedAt  time.Time // of the queue's first batch
	owedSince time.Time // of the oldest thing not yet sent; zero if there is none
}

// New returns a hub without subscribers.
func New(limits Limits) *Hub {
	return &Hub{limits: limits, subscribers: map[*subscriber]struct{}{}}
}

// Publish queues a copy of batch for every subscriber. Only the owner calls it.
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
		case !s.live:
			continue
		case s.backlog > h.limits.Backlog:
			s.live, s.queue, s.backlog = false, nil, 0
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
	if s.owedSince.IsZero() {
		s.owedSince = now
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
		if !s.owedSince.IsZero() {
			statistics.Lag = max(statistics.Lag, time.Since(s.owedSince))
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
	s := &subscriber{wakeup: make(chan struct{}, 1), owedSince: time.Now()}
	h.subscribers[s] = struct{}{}
	return s, nil
}

func (h *Hub) remove(s *subscriber) {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.subscribers, s)
}

// start begins to queue for s. The owner calls it as it takes a snapshot.
func (h *Hub) start(s *subscriber) {
	h.mu.Lock()
	defer h.mu.Unlock()
	s.live = true
}

func (h *Hub) isLive(s *subscriber) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return s.live
}

// take empties the queue. If s is no longer live, batches have been dropped.
func (h *Hub) take(s *subscriber) (batches []*notify.Batch, live bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	batches, s.queue, s.backlog = s.queue, nil, 0
	return batches, s.live
}

// sent notes that s is owed nothing but its queue, unless it needs a new snapshot.
func (h *Hub) sent(s *subscriber) {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case len(s.queue) > 0:
		s.owedSince = s.queuedAt
	case s.live:
		s.owedSince = time.Time{}
	}
}
