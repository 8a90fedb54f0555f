// Package systemd tells the service manager how the process is doing (sd_notify(3)).
package systemd

import (
	"context"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"go.uber.org/zap"
)

// pingsPerTimeout lets one ping go missing without the watchdog firing.
const pingsPerTimeout = 3

// Service is a process under systemd.
type Service struct {
	// Ready is closed once the service has started.
	Ready <-chan struct{}
	// Status is what "systemctl status" shows while all is well.
	Status string
	// Live must succeed before each ping of the watchdog.
	Live func(context.Context) error
	Log  *zap.Logger
}

// Notify reports on the service until ctx ends, which it reports as stopping.
// Without a watchdog it sleeps meanwhile, and without systemd it sends nothing.
func (s Service) Notify(ctx context.Context) {
	defer s.send(daemon.SdNotifyStopping + "\nSTATUS=Stopping")
	select {
	case <-s.Ready:
	case <-ctx.Done():
		return
	}
	s.send(daemon.SdNotifyReady + "\nSTATUS=" + s.Status)
	timeout, err := daemon.SdWatchdogEnabled(false)
	if err != nil {
		s.Log.Warn("cannot serve systemd's watchdog", zap.Error(err))
	}
	if timeout > 0 {
		s.serveWatchdog(ctx, timeout/pingsPerTimeout)
	}
	<-ctx.Done()
}

func (s Service) serveWatchdog(ctx context.Context, interval time.Duration) {
	ticks := time.NewTicker(interval)
	defer ticks.Stop()
	for {
		attempt, cancel := context.WithTimeout(ctx, interval)
		err := s.Live(attempt)
		cancel()
		switch {
		case ctx.Err() != nil:
			return
		case err != nil:
			s.Log.Error("withholding the watchdog's ping", zap.Error(err))
			s.send("STATUS=Stuck: " + err.Error())
		default:
			s.send(daemon.SdNotifyWatchdog + "\nSTATUS=" + s.Status)
		}
		select {
		case <-ticks.C:
		case <-ctx.Done():
			return
		}
	}
}

func (s Service) send(state string) {
	if _, err := daemon.SdNotify(false, state); err != nil {
		s.Log.Warn("cannot notify systemd", zap.Error(err))
	}
}
