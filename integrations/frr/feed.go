// Package frr keeps the memberships of an unmodified FRR pim6d equal to an mld-agent's.
package frr

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/integrations/frr/pim6d"
)

// DefaultHoldTime is how long memberships outlast the agent unless told otherwise.
const DefaultHoldTime = time.Minute

const (
	pollInterval = 250 * time.Millisecond
	// stallTime is how long pim6d may keep the feed waiting before the status says so.
	stallTime = 5 * time.Second
	// stopPatience is how long a withdrawal may make no headway before the feed stops without it.
	stopPatience = lossGrace + time.Second
)

// Options configure a Feed.
type Options struct {
	Socket     string   // The agent's.
	VTY        string   // pim6d's.
	StateDir   string   // For this feed alone.
	Interfaces []string // Names or globs; empty selects all.
	Method     OpenMethod
	HoldTime   time.Duration
	KeepOnStop bool
	Log        *zap.Logger
}

// Feed carries memberships from one agent to one pim6d.
type Feed struct {
	options   Options
	published atomic.Pointer[publication]
	started   chan struct{}

	daemon     *pim6d.Client
	reconciler *reconciler
	reporter   reporter
}

type publication struct {
	status Status
	at     time.Time
}

// New returns a Feed that does nothing until Run.
func New(options Options) *Feed {
	return &Feed{
		options: options, started: make(chan struct{}),
		daemon: pim6d.NewClient(options.VTY), reporter: reporter{log: options.Log},
	}
}

// Status returns the current status. It may be called from any goroutine, and never waits for pim6d.
func (f *Feed) Status() Status {
	p := f.published.Load()
	if p == nil {
		return Status{}
	}
	status := p.status
	if waited := time.Since(p.at); waited > stallTime {
		status.InSync = false
		status.Problems = append(slices.Clone(status.Problems),
			fmt.Sprintf("pim6d has kept the feed waiting for %v: see whether it is busy or hangs", waited.Round(time.Second)))
	}
	return status
}

// Run feeds pim6d until ctx ends, and then withdraws unless told to keep. It outlasts the absence
// of both the agent and pim6d. Call it once.
func (f *Feed) Run(ctx context.Context) error {
	dir, err := lockStateDir(f.options.StateDir)
	if err != nil {
		return err
	}
	defer dir.Close()
	defer f.daemon.Close()
	method, err := f.options.Method(f.daemon, f.options.StateDir)
	if err != nil {
		return err
	}
	defer method.Close()
	agent, err := client.New(f.options.Socket)
	if err != nil {
		return err
	}
	defer agent.Close()

	f.reconciler = newReconciler(time.Now(), method, f.options.HoldTime)
	f.publish()
	defer f.published.Store(nil)
	listener, err := listenForStatus(dir)
	if err != nil {
		return err
	}
	var server sync.WaitGroup
	server.Go(func() { serveStatus(listener, f.Status) })
	defer server.Wait()
	defer listener.Close()

	close(f.started)
	f.options.Log.Info("feeding pim6d", zap.String("socket", f.options.Socket), zap.String("vty", f.options.VTY))
	if err := f.follow(ctx, agent); err != nil || f.options.KeepOnStop {
		return err
	}
	return f.withdraw()
}

func (f *Feed) follow(ctx context.Context, agent *client.Client) error {
	stream := subscribe(agent, f.options.Interfaces)
	defer func() { stream.close() }()
	var nextPoll time.Time
	for ctx.Err() == nil {
		polled := !time.Now().Before(nextPoll)
		if polled {
			f.reconciler.applyPoll(f.daemon.Poll())
			nextPoll = time.Now().Add(pollInterval)
		}
		// Updates that came while pim6d was busy form the next batch, so no join has to wait for a
		// timer.
		for range len(stream.updates) {
			f.reconciler.applyUpdate(time.Now(), <-stream.updates)
		}
		if f.reconciler.expire(time.Now()) {
			stream.close()
			stream = subscribe(agent, f.options.Interfaces)
		}
		f.publish()
		more := f.reconciler.sync(time.Now(), polled)
		if len(stream.updates) > 0 {
			continue
		}
		f.reporter.report(time.Now(), f.publish())
		if more {
			continue
		}
		select {
		case update := <-stream.updates:
			f.reconciler.applyUpdate(time.Now(), update)
		case <-time.After(time.Until(nextPoll)):
		case <-stream.ended:
			return fmt.Errorf("the agent refuses the subscription: %w", stream.err)
		case <-ctx.Done():
		}
	}
	return nil
}

// withdraw removes what it can. The state file keeps the rest for the next feed.
func (f *Feed) withdraw() error {
	f.reconciler.withdraw()
	for deadline := time.Now().Add(stopPatience); ; {
		state, err := f.daemon.Poll()
		if err != nil {
			f.options.Log.Warn("stopping without a withdrawal", zap.Error(err))
			return nil
		}
		f.reconciler.applyPoll(state, nil)
		errorsBefore := f.reconciler.errors
		more := f.reconciler.sync(time.Now(), true)
		status := f.publish()
		switch {
		case more:
			deadline = time.Now().Add(stopPatience)
		case status.Pending+status.Failed == 0 && status.Errors == errorsBefore:
			if status.Deferred > 0 {
				f.options.Log.Warn("lines remain on links that are down; the next feed removes them", zap.Int("lines", status.Deferred))
			}
			f.options.Log.Info("withdrawn")
			return nil
		case time.Now().After(deadline):
			return fmt.Errorf("the withdrawal is incomplete, and the next feed will finish it: %s", strings.Join(status.Problems, "; "))
		default:
			time.Sleep(pollInterval)
		}
	}
}

func (f *Feed) publish() Status {
	status := f.reconciler.status()
	f.published.Store(&publication{status, time.Now()})
	return status
}
