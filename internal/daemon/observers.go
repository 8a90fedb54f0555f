package daemon

import (
	"context"
	"errors"
	"net"
	"runtime/debug"

	"golang.org/x/sync/errgroup"

	"github.com/mld-agent/mld-agent/internal/linux/systemd"
	"github.com/mld-agent/mld-agent/internal/logging"
	"github.com/mld-agent/mld-agent/internal/metrics"
)

// observers holds what the agent needs to show its health to Prometheus, probes and systemd.
type observers struct {
	listener net.Listener // nil if metrics are off
	ready    chan struct{}
}

func (d *daemon) openObservers(ctx context.Context) (err error) {
	logging.OutliveReader()
	d.observers.ready = make(chan struct{})
	if d.Config.MetricsListen != "" {
		d.observers.listener, err = metrics.Listen(ctx, d.Config.MetricsListen)
	}
	return err
}

func (d *daemon) serveObservers(ctx context.Context) error {
	tasks, ctx := errgroup.WithContext(ctx)
	if d.observers.listener != nil {
		tasks.Go(func() error { return d.endpoints().Serve(ctx, d.observers.listener) })
	}
	systemd.Service{Ready: d.observers.ready, Status: "Running MLD", Live: d.loop.Ping, Log: d.Log}.Notify(ctx)
	return tasks.Wait()
}

func (d *daemon) endpoints() metrics.Endpoints {
	return metrics.Endpoints{
		Collector: metrics.Agent{
			Engine: d.engine, Loop: d.loop, Hub: d.hub, LinkResyncs: d.watcher.Resyncs,
			API: d.api.usage, JoinStreams: d.api.server.JoinStreams,
			Reloads: func() (uint64, uint64) { return d.reloads.succeeded.Load(), d.reloads.failed.Load() },
		},
		Live: d.loop.Ping, Ready: d.checkReady, Version: d.Version, Log: d.Log,
	}
}

func (d *daemon) checkReady(context.Context) error {
	select {
	case <-d.observers.ready:
		return d.api.socket.Check()
	default:
		return errors.New("the agent is still starting")
	}
}

func (d *daemon) announceReady() {
	close(d.observers.ready)
	d.Log.Info("ready")
	debug.FreeOSMemory() // an idle agent would keep the garbage of its start for minutes
}

func (d *daemon) closeObservers() {
	if d.observers.listener != nil {
		_ = d.observers.listener.Close() // the server has closed it, if it ever ran
	}
}
