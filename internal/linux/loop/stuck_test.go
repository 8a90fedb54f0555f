package loop_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/linux/loop"
	"github.com/mld-agent/mld-agent/internal/linux/loop/looptest"
)

func TestStuckLoopFailsPingsAndKeepsNoAbandonedCall(t *testing.T) {
	l := looptest.Start(t)
	release := looptest.Block(t, l)
	ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
	defer cancel()
	if err := l.Ping(ctx); !errors.Is(err, loop.ErrStuck) {
		t.Errorf("Ping gave %v", err)
	}
	if l.Do(ctx, func(deadline.Time) { t.Error("an abandoned call ran") }) == nil {
		t.Error("Do succeeded")
	}
	release()
	if err := l.Ping(t.Context()); err != nil {
		t.Error(err)
	}
}
