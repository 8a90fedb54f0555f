package hub_test

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/engine/hub"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// reader is a subscriber that takes messages only when asked, and its loop.
type reader struct {
	*hub.Hub
	t        *testing.T
	messages chan string
	loop     chan struct{} // full while the loop is stuck
}

func (r *reader) Do(_ context.Context, f func(deadline.Time)) error {
	r.loop <- struct{}{}
	f(0)
	<-r.loop
	return nil
}

func changes(count int) []notify.Change {
	return slices.Repeat([]notify.Change{{Group: netip.MustParseAddr("ff1e::1")}}, count)
}

// fixedState is one interface with so many entries.
type fixedState int

func (fixedState) Statuses() []*notify.Status { return []*notify.Status{{Name: "lan9"}} }

func (s fixedState) Entries(string, membership.Cursor, int, func(netip.Addr) bool) ([]notify.Change, membership.Slice) {
	return changes(int(s)), membership.EmptySlice(0)
}

func subscribe(t *testing.T, backlog, entries int, request hub.Request) *reader {
	r := &reader{hub.New(hub.Limits{Subscribers: 1, Backlog: backlog}), t, make(chan string), make(chan struct{}, 1)}
	source := hub.Publisher{Loop: r, State: fixedState(entries)}
	request.Heartbeat = time.Second
	go func() {
		_ = r.Stream(t.Context(), source, request, func(m *hub.Message) error {
			text := fmt.Sprint([...]string{"begin", "snapshot", "synced", "changes", "heartbeat"}[m.Kind], len(m.Events))
			if m.More {
				text += "+"
			}
			select {
			case r.messages <- text:
			case <-t.Context().Done():
			}
			return t.Context().Err()
		})
	}()
	return r
}

func (r *reader) want(want string) {
	r.t.Helper()
	var got []string
	for {
		synctest.Wait()
		select {
		case text := <-r.messages:
			got = append(got, text)
		default:
			if strings.Join(got, " ") != want {
				r.t.Errorf("got %q, want %q", got, want)
			}
			return
		}
	}
}

func (r *reader) publish(batch notify.Batch) {
	r.Publish(batch)
	synctest.Wait()
}

func TestOnlyOversizedBatchesAreSplit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := subscribe(t, 1<<18, 4096, hub.Request{})
		r.want("begin0 snapshot2048 snapshot2048 snapshot1 synced0")
		for _, count := range []int{1, 1000, 1000, 1000, 2048} {
			r.publish(notify.Batch{Changes: changes(count)})
		}
		r.publish(notify.Batch{Changes: changes(2048), Status: &notify.Status{}})
		r.want("changes1 changes2000 changes1000 changes2048 changes2048+ changes1")
	})
}

func TestFilters(t *testing.T) {
	for want, request := range map[string]hub.Request{
		"changes2 changes2": {},
		"changes3 changes3": {LinkScope: true},
		"changes2":          {Interfaces: selector.Interfaces{"l*"}},
		"changes1 changes1": {Groups: selector.Prefixes{netip.MustParsePrefix("ff05::/16")}},
	} {
		synctest.Test(t, func(t *testing.T) {
			r := subscribe(t, 100, 0, request)
			r.want("begin0 snapshot1 synced0")
			mixed := append(changes(1), notify.Change{Group: netip.MustParseAddr("ff02::fb")}, notify.Change{Group: netip.MustParseAddr("ff05::2")})
			r.publish(notify.Batch{Interface: "lan0", Changes: mixed})
			r.publish(notify.Batch{Interface: "wan0", Changes: mixed})
			r.want(want)
		})
	}
}

func TestHeartbeatsPassThroughTheLoop(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := subscribe(t, 100, 0, hub.Request{})
		r.want("begin0 snapshot1 synced0")
		r.loop <- struct{}{}
		time.Sleep(time.Second)
		r.want("")
		r.publish(notify.Batch{Changes: changes(1)})
		<-r.loop
		r.want("changes1 heartbeat0")
	})
}

func TestLimits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := subscribe(t, 10, 0, hub.Request{})
		r.want("begin0 snapshot1 synced0")
		for range 100 {
			r.publish(notify.Batch{Changes: changes(1)})
		}
		r.want("changes1 begin0 snapshot1 synced0")
		r.publish(notify.Batch{Changes: changes(50)})
		r.want("changes50")
		if err := r.Stream(t.Context(), hub.Publisher{}, hub.Request{}, nil); !errors.Is(err, hub.ErrTooManySubscribers) {
			t.Errorf("a second subscriber got %v", err)
		}
		if got := r.Statistics(); got != (hub.Statistics{Subscribers: 1, Resyncs: 1, Refused: 1}) {
			t.Errorf("got %+v", got)
		}
	})
}

func TestLagIsTheAgeOfWhatIsNotYetSent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const step = 100 * time.Millisecond
		r := subscribe(t, 10, 0, hub.Request{})
		wantAfterStep := func(backlog int, lag time.Duration) {
			t.Helper()
			time.Sleep(step)
			if got := r.Statistics(); got.Backlog != backlog || got.Lag != lag {
				t.Errorf("got %+v, want a backlog of %d and a lag of %v", got, backlog, lag)
			}
		}
		wantAfterStep(0, step) // the snapshot
		r.want("begin0 snapshot1 synced0")
		wantAfterStep(0, 0)

		r.publish(notify.Batch{Changes: changes(1)})
		wantAfterStep(0, step) // out of the queue, but not sent
		r.publish(notify.Batch{Changes: changes(11)})
		wantAfterStep(11, 2*step)
		<-r.messages
		wantAfterStep(0, 2*step) // now of the second batch

		r.publish(notify.Batch{Changes: changes(11)})
		r.publish(notify.Batch{Changes: changes(1)})
		<-r.messages
		wantAfterStep(0, 3*step) // dropping the queue is not catching up
		r.want("begin0 snapshot1 synced0")
		wantAfterStep(0, 0)
	})
}
