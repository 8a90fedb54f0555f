package demo

import (
	"context"
	"fmt"
	"time"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/lab/launcher"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
)

// router is a running agent, and a subscription to its LAN interface.
type router struct {
	name    string
	process *launcher.Agent
	client  *client.Client
	events  chan<- timedEvent
}

type timedEvent struct {
	client.Event
	from     *router
	received time.Time
}

// start runs the agent, and subscribes to it.
func (r *router) start(ctx context.Context, ns *netlab.Namespace, program string, flags []string) (err error) {
	// Ctrl-C must reach only the demo, which then stops its agents.
	options := launcher.Options{Binary: program, Flags: flags, Patience: patience, OwnProcessGroup: true}
	if r.process, err = launcher.Start(ctx, ns, options); err != nil {
		return fmt.Errorf("%s: %w", r.name, err)
	}
	if r.client, err = client.New(r.process.Socket); err != nil {
		return err
	}
	go r.subscribe(ctx)
	return nil
}

func (r *router) subscribe(ctx context.Context) {
	// A subscription that ends early shows as an event that never comes.
	_ = r.client.Subscribe(ctx, client.WatchOptions{Interfaces: []string{"lan0"}}, func(update client.Update) error {
		for _, event := range update.Events {
			select {
			case r.events <- timedEvent{event, r, time.Now()}:
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		return nil
	})
}

// poll waits until condition holds, as long as the agent runs.
func (r *router) poll(ctx context.Context, what string, condition func() bool) error {
	timeout := time.After(patience)
	for !condition() {
		select {
		case <-time.After(10 * time.Millisecond):
		case <-ctx.Done():
			return ctx.Err()
		case <-r.process.Done():
			return r.failure(fmt.Errorf("the agent ended while the demo waited for %s", what))
		case <-timeout:
			return r.failure(fmt.Errorf("gave up after %v waiting for %s", patience, what))
		}
	}
	return nil
}

// stop ends the agent as a service manager would.
func (r *router) stop() error {
	if err := r.process.Stop(patience); err != nil {
		return r.failure(err)
	}
	return nil
}

// failure kills the agent, and adds its log to err.
func (r *router) failure(err error) error {
	r.process.Kill()
	return fmt.Errorf("%s: %w", r.name, r.process.WithLog(err))
}

func (r *router) close() {
	if r.client != nil {
		_ = r.client.Close()
	}
	if r.process != nil {
		r.process.Close()
	}
}
