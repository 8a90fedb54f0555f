// Package top shows an agent's streams, problems and events in a terminal, and keeps them fresh.
//
// The daemon is the same binary, so nothing here may do work at init.
package top

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
)

const (
	// pause is the least time between two readings.
	pause = time.Second
	// pauseFactor lengthens the pause after a slow reading, so that a large table
	// keeps the agent busy for a fifth of the time at most.
	pauseFactor = 4

	keyInterrupt = 'C' - '@'
	keyRedraw    = 'L' - '@'
	keySuspend   = 'Z' - '@'
	keyQuit      = '\\' - '@'
)

// Options say what to show, and where.
type Options struct {
	API mldv1.MldServiceClient
	// Groups holds the group prefixes to show. Empty selects all.
	Groups []string
	// Screen must be a terminal. Keyboard is read if it is one.
	Screen, Keyboard *os.File
}

type reading struct {
	view *view
	err  error
}

// Run shows the agent until the user quits or ctx ends. An agent that cannot be
// reached is an error at the start, and is waited for later.
func Run(ctx context.Context, options Options) (err error) {
	first, err := options.read(ctx)
	if err != nil {
		return err
	}
	t := newTerminal(options.Screen, options.Keyboard)
	defer signal.Stop(t.signals)
	defer func() { err = errors.Join(err, t.release()) }()

	var readers sync.WaitGroup
	defer readers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	keys, readings := make(chan byte), make(chan reading)
	readers.Go(func() { t.readKeys(ctx, keys) })
	readers.Go(func() { options.keepReading(ctx, readings) })

	for latest, quit := (reading{view: first}), false; !quit && err == nil; {
		if err := t.draw(latest.render); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case latest = <-readings:
		case key := <-keys:
			quit, err = onKey(t, key)
		case received := <-t.signals:
			quit, err = onSignal(t, received)
		}
	}
	return err
}

func onKey(t *terminal, key byte) (quit bool, err error) {
	switch key {
	case 'q', 'Q', keyInterrupt, keyQuit:
		return true, nil
	case keySuspend:
		return false, t.suspendJob()
	case keyRedraw:
		return false, t.release() // The next draw starts afresh.
	default:
		return false, nil
	}
}

func onSignal(t *terminal, received os.Signal) (quit bool, err error) {
	switch received {
	case unix.SIGWINCH:
		return false, nil
	case unix.SIGTSTP:
		return false, t.stop()
	case unix.SIGCONT:
		return false, t.release() // A shell may have changed the terminal meanwhile.
	default:
		return true, nil
	}
}

func (o Options) keepReading(ctx context.Context, readings chan<- reading) {
	for wait := pause; ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
		start := time.Now()
		v, err := o.read(ctx)
		if wait = pause; err == nil {
			wait = max(pause, pauseFactor*time.Since(start))
		}
		select {
		case <-ctx.Done():
			return
		case readings <- reading{v, err}:
		}
	}
}
