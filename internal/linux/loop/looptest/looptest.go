// Package looptest runs a real event loop that a test can get stuck.
package looptest

import (
	"sync"
	"testing"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/linux/loop"
)

type noTimers struct{}

func (noTimers) Next() deadline.Time   { return deadline.Never }
func (noTimers) Advance(deadline.Time) {}

// Start runs a loop without timers until the test ends.
func Start(t *testing.T) *loop.Loop {
	t.Helper()
	l, err := loop.New()
	if err != nil {
		t.Fatal(err)
	}
	ended := make(chan error)
	go func() { ended <- l.Run(t.Context(), noTimers{}) }()
	t.Cleanup(func() {
		if err := <-ended; err != nil {
			t.Error(err)
		}
		l.Close()
	})
	return l
}

// Block keeps the loop inside one call, until release is called or the test ends.
func Block(t *testing.T, l *loop.Loop) (release func()) {
	entered, released := make(chan struct{}), make(chan struct{})
	go func() {
		_ = l.Do(t.Context(), func(deadline.Time) { close(entered); <-released }) // fails only as the test ends
	}()
	<-entered
	release = sync.OnceFunc(func() { close(released) })
	t.Cleanup(release)
	return release
}
