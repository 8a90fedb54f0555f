package frr

import (
	"context"
	"time"

	"github.com/mld-agent/mld-agent/client"
)

const (
	// backlog is how many updates may wait while pim6d is busy. Past it the agent holds them back.
	backlog   = 4096
	heartbeat = time.Second
)

// subscription hands the agent's updates to the feed's goroutine.
type subscription struct {
	updates chan client.Update
	ended   chan struct{}
	err     error // Set once ended is closed.
	cancel  context.CancelFunc
}

func subscribe(agent *client.Client, interfaces []string) *subscription {
	ctx, cancel := context.WithCancel(context.Background())
	s := &subscription{updates: make(chan client.Update, backlog), ended: make(chan struct{}), cancel: cancel}
	go func() {
		defer close(s.ended)
		s.err = agent.Subscribe(ctx, client.WatchOptions{Interfaces: interfaces, Heartbeat: heartbeat}, func(update client.Update) error {
			update.View = nil // It is not valid past this call.
			select {
			case s.updates <- update:
				return nil
			case <-ctx.Done():
				return ctx.Err()
			}
		})
	}()
	return s
}

func (s *subscription) close() {
	s.cancel()
	<-s.ended
}
