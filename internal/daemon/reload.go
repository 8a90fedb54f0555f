package daemon

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"sync"
	"sync/atomic"
	"syscall"

	"go.uber.org/zap"

	"github.com/mld-agent/mld-agent/internal/deadline"
)

type reloads struct {
	mu                sync.Mutex // one at a time
	succeeded, failed atomic.Uint64
}

var hangups = make(chan os.Signal, 1)

// CatchHangups keeps SIGHUP from ending the process, from now on. One that comes
// before the agent runs is acted on once it does, since the file may have changed.
func CatchHangups() { signal.Notify(hangups, syscall.SIGHUP) }

func (d *daemon) reloadOnSignal(ctx context.Context) error {
	for {
		select {
		case <-hangups:
			_ = d.reload(ctx) // which logs the outcome
		case <-ctx.Done():
			return nil
		}
	}
}

// reload applies the configuration as it now reads, or else changes nothing.
func (d *daemon) reload(ctx context.Context) error {
	d.reloads.mu.Lock()
	defer d.reloads.mu.Unlock()
	if err := d.applyConfig(ctx); err != nil {
		d.reloads.failed.Add(1)
		d.Log.Error("not reloaded: the old configuration goes on", zap.Error(err))
		return err
	}
	d.reloads.succeeded.Add(1)
	d.Log.Info("reloaded")
	return nil
}

func (d *daemon) applyConfig(ctx context.Context) error {
	if d.Load == nil {
		return errors.New("there is nothing to reload: the agent was started without --config")
	}
	c, err := d.Load()
	if err != nil {
		return err
	}
	if err := d.Config.CheckReload(c); err != nil {
		return err
	}
	if err := d.LogLevel.UnmarshalText([]byte(c.Log.Level)); err != nil {
		return err
	}
	// Finish even if the caller disconnects, so that the logged outcome is the true one.
	ctx = context.WithoutCancel(ctx)
	if err := d.loop.Do(ctx, func(now deadline.Time) {
		d.engine.Reconfigure(now, c)
		d.Config.Interfaces, d.Config.Upstreams = c.Interfaces, c.Upstreams
	}); err != nil {
		return err
	}
	for busy := true; busy; { // each call is one more turn of the loop
		if err := d.loop.Do(ctx, func(deadline.Time) { busy = d.engine.IsReconfiguring() }); err != nil {
			return err
		}
	}
	d.warnOfMissingInterfaces(ctx)
	return nil
}
