package harness

import (
	"context"
	"slices"
	"sync"
	"testing"

	"github.com/mld-agent/mld-agent/client"
)

// Subscriber records what a gRPC subscriber is told. It writes memberships as
// [client.Membership.String] does, and events as "+ MEMBERSHIP" or "- MEMBERSHIP: REASON".
type Subscriber struct {
	tb testing.TB

	mu     sync.Mutex
	synced bool
	events []string
	view   map[string]bool
}

// Subscribe records the agent's stream until the test ends. It returns after the first snapshot.
func (a *Agent) Subscribe(options client.WatchOptions) *Subscriber {
	a.tb.Helper()
	s := &Subscriber{tb: a.tb, view: map[string]bool{}}
	c := a.Client()
	var running sync.WaitGroup
	running.Go(func() {
		ctx := s.tb.Context()
		if err := c.Subscribe(ctx, options, s.record); context.Cause(ctx) == nil {
			s.tb.Errorf("the subscription ended: %v", err)
		}
	})
	a.tb.Cleanup(func() {
		running.Wait()
		if s.tb.Failed() {
			s.tb.Logf("events: %q", s.Events())
		}
	})
	Eventually(a.tb, "the first snapshot", func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.synced
	})
	return s
}

func (s *Subscriber) record(update client.Update) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.synced = s.synced || update.Kind == client.Synced
	for _, event := range update.Events {
		membership := event.Membership.String()
		switch event.Kind {
		case client.Added:
			s.view[membership] = true
			s.events = append(s.events, "+ "+membership)
		case client.Removed:
			delete(s.view, membership)
			s.events = append(s.events, "- "+membership+": "+event.Reason.String())
		case client.InterfaceChanged:
		}
	}
	return nil
}

// Events returns the membership events so far.
func (s *Subscriber) Events() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.events)
}

// WaitEvents waits for as many events as given, and requires them to be the whole history.
func (s *Subscriber) WaitEvents(want ...string) {
	s.tb.Helper()
	Eventually(s.tb, "more events", func() bool { return len(s.Events()) >= len(want) })
	if got := s.Events(); !slices.Equal(got, want) {
		s.tb.Fatalf("the events are %q, want %q", got, want)
	}
}

// WaitView waits until the view holds exactly the given memberships.
func (s *Subscriber) WaitView(want ...string) {
	s.tb.Helper()
	Eventually(s.tb, "the expected memberships", func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return len(s.view) == len(want) && !slices.ContainsFunc(want, func(m string) bool { return !s.view[m] })
	})
}
