package systemd_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/mld-agent/mld-agent/internal/linux/loop/looptest"
	"github.com/mld-agent/mld-agent/internal/linux/systemd"
	"github.com/mld-agent/mld-agent/internal/linux/systemd/systemdtest"
)

const (
	ready    = "READY=1\nSTATUS=Fine"
	ping     = "WATCHDOG=1\nSTATUS=Fine"
	stuck    = "STATUS=Stuck: the event loop does not answer"
	stopping = "STOPPING=1\nSTATUS=Stopping"
)

func manager(t *testing.T, watchdogMicroseconds string) *systemdtest.Socket {
	socket := systemdtest.Listen(t)
	t.Setenv("NOTIFY_SOCKET", socket.Path)
	t.Setenv("WATCHDOG_USEC", watchdogMicroseconds)
	t.Setenv("WATCHDOG_PID", "")
	return socket
}

func started() <-chan struct{} {
	done := make(chan struct{})
	close(done)
	return done
}

func TestWatchdogIsPingedOnlyWhileTheLoopTurns(t *testing.T) {
	socket, l := manager(t, "60000"), looptest.Start(t)
	release := looptest.Block(t, l)
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	go systemd.Service{Ready: started(), Status: "Fine", Live: l.Ping, Log: zap.NewNop()}.Notify(ctx)
	socket.Want(ready)
	for range 3 {
		socket.Want(stuck)
	}
	release()
	for range 3 {
		socket.Want(ping, stuck)
	}
	stop()
	socket.Want(stopping, ping, stuck)
}

func TestNothingIsPolledWithoutAWatchdog(t *testing.T) {
	for setting, warnings := range map[string]int{"": 0, "soon": 1} {
		socket := manager(t, setting)
		core, logs := observer.New(zap.WarnLevel)
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
			defer cancel()
			live := func(context.Context) error { t.Error("polled"); return nil }
			systemd.Service{Ready: started(), Status: "Fine", Live: live, Log: zap.New(core)}.Notify(ctx)
		})
		socket.Want(ready)
		socket.Want(stopping)
		if logs.Len() != warnings {
			t.Errorf("WATCHDOG_USEC=%s: logged %v", setting, logs.All())
		}
	}
}

func TestServiceThatNeverStartsIsNeverReady(t *testing.T) {
	socket := manager(t, "60000")
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	systemd.Service{Ready: make(chan struct{}), Log: zap.NewNop()}.Notify(ctx)
	socket.Want(stopping)
}
