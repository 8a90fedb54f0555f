package loop

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mld-agent/mld-agent/internal/deadline"
)

// bench is a loop in virtual time, where work takes time by sleeping.
type bench struct {
	*Loop
	t       *testing.T
	stop    func()
	due     deadline.Time
	advance func()
}

func onBench(t *testing.T, test func(*testing.T, *bench)) {
	synctest.Test(t, func(t *testing.T) { test(t, newBench(t)) })
}

func newBench(t *testing.T) *bench {
	l, err := New()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(l.Close)
	return &bench{Loop: l, t: t, due: deadline.Never}
}

func (b *bench) Next() deadline.Time   { return b.due }
func (b *bench) Advance(deadline.Time) { b.advance() }

func (b *bench) check(err error) {
	b.t.Helper()
	if err != nil {
		b.t.Fatal(err)
	}
}

// input returns a function that queues packets, for each of which the loop calls handle.
func (b *bench) input(handle func()) (send func(packets byte)) {
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK|unix.EFD_SEMAPHORE)
	b.check(err)
	b.t.Cleanup(func() { _ = unix.Close(fd) })
	b.check(b.Watch(fd, func(deadline.Time) {
		if _, err := unix.Read(fd, make([]byte, 8)); err == nil {
			handle()
		}
	}))
	return func(packets byte) {
		_, err := unix.Write(fd, binary.NativeEndian.AppendUint64(nil, uint64(packets)))
		b.check(err)
	}
}

func (b *bench) run() {
	ctx, cancel := context.WithTimeout(b.t.Context(), time.Minute)
	defer cancel()
	b.stop = cancel
	b.check(b.Run(ctx, b))
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		b.t.Error("the work was never finished")
	}
}

func TestQuietInputOvertakesFloodsAndCalls(t *testing.T) {
	onBench(t, func(t *testing.T, b *bench) {
		const floods, packets, calls = 200, 10, 1000
		var heavy, sentAt, heard, longest int
		var order []int
		quiet := b.input(func() {
			if heard, longest, sentAt = heard+1, max(longest, heavy-sentAt), 0; heard%10 == 0 {
				time.Sleep(share) // as if it had been preempted
			}
		})
		work := func() {
			time.Sleep(share)
			// By then each flood has had its first packet, before which it could not be told from a quiet link.
			if heavy++; heavy > 5*floods && sentAt == 0 {
				sentAt = heavy
				quiet(1)
			}
			if heavy == floods*packets+calls {
				b.stop()
			}
		}
		for range floods {
			b.input(work)(packets)
		}
		for n := range calls {
			b.calls = append(b.calls, call{func(deadline.Time) { order = append(order, n); work() }, make(chan struct{})})
		}
		b.wake()
		b.run()
		if heard < 100 || longest > 3 {
			t.Errorf("%d quiet packets were heard, and one waited for %d heavy tasks", heard, longest)
		}
		if len(order) != calls || !slices.IsSorted(order) {
			t.Errorf("the calls ran as %v", order)
		}
	})
}

func TestInputOfAStallIsReadBeforeTheTimers(t *testing.T) {
	onBench(t, func(t *testing.T, b *bench) {
		const links, packets = 2 * descriptorsPerTurn, 3
		read, sends := 0, []func(byte){}
		for range links {
			sends = append(sends, b.input(func() { read++ }))
		}
		b.input(func() {
			b.due = b.Now()
			time.Sleep(5 * minStall)
			for _, send := range sends {
				send(packets)
			}
		})(1)
		b.advance = func() {
			if read != links*packets {
				t.Errorf("the timers ran after %d of %d packets", read, links*packets)
			}
			b.stop()
		}
		b.run()
	})
}

func TestFloodAndStallsDoNotStarveTheTimers(t *testing.T) {
	onBench(t, func(t *testing.T, b *bench) {
		read := 0
		b.input(func() { read++; time.Sleep(2 * minStall) })(100)
		b.due, b.advance = deadline.AtOnce, func() { b.stop() }
		b.run()
		if read > 5 {
			t.Errorf("the timers waited for %d packets", read)
		}
	})
}

func TestTurnDoesNotAllocate(t *testing.T) {
	onBench(t, func(t *testing.T, b *bench) {
		fd, err := unix.Eventfd(1, unix.EFD_CLOEXEC)
		b.check(err)
		defer func() { b.check(unix.Close(fd)) }()
		reads := 0
		b.check(b.WatchReader(fd, func(_, _ deadline.Time) bool { reads++; return reads%2 == 1 })) // quiet and busy by turns
		if allocations := testing.AllocsPerRun(100, func() { b.poll(); b.serveInputs() }); allocations != 0 || reads < 100 {
			t.Errorf("%v allocations a turn, over %d reads", allocations, reads)
		}
	})
}
