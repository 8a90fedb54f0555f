package loop_test

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/linux/loop"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type alarm struct {
	at   deadline.Time
	rang chan time.Duration // how late
}

func (a *alarm) Next() deadline.Time { return a.at }

func (a *alarm) Advance(now deadline.Time) {
	a.rang <- now.Sub(a.at)
	a.at = deadline.Never
}

func TestLoopServesCallsTimersAndDescriptorsUntilStopped(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Error(err)
		}
	}
	l, err := loop.New()
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	timers := &alarm{at: deadline.Never, rang: make(chan time.Duration, 1)}
	var running sync.WaitGroup
	running.Go(func() { check(l.Run(ctx, timers)) })

	exercise := func() {
		var callers sync.WaitGroup
		calls := 0
		for range 8 {
			callers.Go(func() {
				for range 200 {
					check(l.Do(ctx, func(deadline.Time) { calls++ }))
				}
			})
		}
		callers.Wait()
		check(l.Do(ctx, func(now deadline.Time) { timers.at = now.Add(time.Millisecond) }))
		select {
		case late := <-timers.rang:
			if late < 0 || calls != 1600 {
				t.Errorf("ran %d calls, and the timer %v late", calls, late)
			}
		case <-ctx.Done():
			t.Error("the timer never ran")
		}
	}
	exercise()

	// A descriptor that is always readable starves nothing.
	flooded, err := unix.Eventfd(1, unix.EFD_CLOEXEC)
	check(err)
	defer func() { check(unix.Close(flooded)) }()
	turns := 0
	check(l.Do(ctx, func(deadline.Time) { check(l.Watch(flooded, func(deadline.Time) { turns++ })) }))
	exercise()
	check(l.Do(ctx, func(deadline.Time) { l.Unwatch(flooded) }))
	before := turns
	exercise()
	if before == 0 || turns != before {
		t.Errorf("%d turns while watched, and %d after", before, turns-before)
	}

	cancel()
	running.Wait()
	if err := l.Do(t.Context(), func(deadline.Time) {}); !errors.Is(err, loop.ErrStopped) {
		t.Errorf("a late call got %v", err)
	}
}
