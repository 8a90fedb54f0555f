package loop_test

import (
	"context"
	"testing"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/linux/loop"
)

type oneTimer struct{ due, ran bool }

func (o *oneTimer) Next() deadline.Time {
	if o.due {
		return deadline.AtOnce
	}
	return deadline.Never
}

func (o *oneTimer) Advance(deadline.Time) { o.ran = true }

func TestNoTimerRunsAfterTheStop(t *testing.T) {
	l, err := loop.New()
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var timer oneTimer
	go func() { _ = l.Do(t.Context(), func(deadline.Time) { stop(); timer.due = true }) }()
	if err := l.Run(ctx, &timer); err != nil || timer.ran {
		t.Fatalf("Run gave %v; the timer ran: %v", err, timer.ran)
	}
}
