package loop

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mld-agent/mld-agent/internal/deadline"
)

// bench is a loop whose work takes time only by moving its clock.
type bench struct {
	*Loop
	t       *testing.T
	stop    func()
	due     deadline.Time
	advance func()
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
func (b *bench) spend(d time.Duration) { b.origin = b.origin.Add(-d) }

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
	const floods, packets, calls = 200, 10, 1000
	b := newBench(t)
	var heavy, sentAt, heard, longest int
	var order []int
	quiet := b.input(func() { heard, longest, sentAt = heard+1, max(longest, heavy-sentAt), 0 })
	work := func() {
		b.spend(share)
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
}

func TestInputOfAStallIsReadBeforeTheTimers(t *testing.T) {
	const links, packets = 2 * descriptorsPerTurn, 3
	b := newBench(t)
	read, sends := 0, []func(byte){}
	for range links {
		sends = append(sends, b.input(func() { read++ }))
	}
	b.input(func() {
		b.due = b.Now()
		b.spend(5 * minStall)
		for _, send := range sends {
			send(packets)
		}
	})(1)
	var began deadline.Time
	b.advance = func() {
		// A machine that is too busy to read it all in time may give up.
		if read != links*packets && b.Now().Sub(began) < 5*minStall+maxCatchUp {
			t.Errorf("the timers ran after %d of %d packets", read, links*packets)
		}
		b.stop()
	}
	began = b.Now()
	b.run()
}

func TestFloodAndStallsDoNotStarveTheTimers(t *testing.T) {
	b := newBench(t)
	read := 0
	b.input(func() { read++; b.spend(2 * minStall) })(100)
	b.due, b.advance = deadline.AtOnce, func() { b.stop() }
	b.run()
	if read > 5 {
		t.Errorf("the timers waited for %d packets", read)
	}
}
