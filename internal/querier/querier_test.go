package querier_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/querier"
)

const (
	ms  = time.Millisecond
	sec = time.Second
)

var (
	nobody                      netip.Addr
	lowest, lower, self, higher = addr("fe80::1"), addr("fe80::2"), addr("fe80::5"), addr("fe80::9")
)

func addr(text string) netip.Addr { return netip.MustParseAddr(text) }

// A rig drives one election in virtual time, and notes when it queries.
type rig struct {
	*querier.Election
	t       *testing.T
	now     time.Duration
	queries []time.Duration
}

// newRig returns an election that this router entered at time zero.
func newRig(t *testing.T) *rig {
	r := &rig{Election: querier.New(mld.V2, mld.DefaultTimers()), t: t}
	r.Start(0, self)
	r.run(0).wantQueries(0)
	return r
}

func (r *rig) run(until time.Duration) *rig {
	for r.Next() <= deadline.Time(until) {
		r.now = max(r.now, time.Duration(r.Next()))
		if _, send := r.Advance(deadline.Time(r.now)); send {
			r.queries = append(r.queries, r.now)
		}
	}
	r.now = until
	return r
}

func (r *rig) hear(from netip.Addr) *rig { return r.hearStating(from, 2, 125*sec) }

func (r *rig) hearStating(from netip.Addr, robustness int, interval time.Duration) *rig {
	r.Hear(deadline.Time(r.now), from, &mld.Message{Type: mld.QueryV2, Robustness: robustness, QueryInterval: interval})
	return r
}

// wantQueries checks the times of all queries since the last check.
func (r *rig) wantQueries(want ...time.Duration) *rig {
	r.t.Helper()
	if !slices.Equal(r.queries, want) {
		r.t.Fatalf("by %v: queries at %v, want %v", r.now, r.queries, want)
	}
	r.queries = nil
	return r
}

func (r *rig) wantQuerier(want netip.Addr) *rig {
	r.t.Helper()
	if r.Querier() != want || r.IsQuerier() != (want == self) {
		r.t.Fatalf("at %v: querier %v (this router: %v), want %v", r.now, r.Querier(), r.IsQuerier(), want)
	}
	return r
}

func (r *rig) wantTimers(robustness int, interval time.Duration) *rig {
	r.t.Helper()
	if got := r.Timers(); got.Robustness != robustness || got.QueryInterval != interval {
		r.t.Fatalf("at %v: robustness %d and interval %v, want %d and %v", r.now, got.Robustness, got.QueryInterval, robustness, interval)
	}
	return r
}

func TestStartupQueriesThenPeriodicOnes(t *testing.T) {
	newRig(t).run(300*sec).wantQueries(31250*ms, 156250*ms, 281250*ms).wantQuerier(self)
}

func TestHigherAddressChangesNothing(t *testing.T) {
	newRig(t).hearStating(higher, 5, 20*sec).wantQuerier(self).wantTimers(2, 125*sec).run(100 * sec).wantQueries(31250 * ms)
}

func TestLowerAddressWinsUntilItFallsSilent(t *testing.T) {
	r := newRig(t)
	r.run(sec).hear(lower).wantQuerier(lower)
	r.run(100 * sec).hear(lower).run(200 * sec).hear(higher)
	r.run(355*sec - 1).wantQuerier(lower).wantQueries()
	r.run(500*sec).wantQuerier(self).wantQueries(355*sec, 480*sec) // no second start-up
}

func TestNonQuerierAdoptsTheQueriersTimers(t *testing.T) {
	r := newRig(t)
	r.hearStating(lower, 5, 20*sec).wantTimers(5, 20*sec)
	r.run(105*sec).wantQueries(105*sec).wantTimers(2, 125*sec)
	r.hearStating(lower, 5, 20*sec).hearStating(lower, 0, 0).wantTimers(2, 125*sec) // zero means the configured value
}

func TestMiddleRouterTakesOver(t *testing.T) {
	r := newRig(t)
	r.hear(lowest).run(254 * sec).hear(lower).wantQuerier(lowest)
	r.run(255 * sec).wantQuerier(lower)
	r.run(379 * sec).hear(lower).run(634 * sec).wantQueries(634 * sec)
}

func TestWithoutAnAddressItOnlyObserves(t *testing.T) {
	r := newRig(t)
	r.Stop()
	r.wantQuerier(nobody).hear(higher).wantQuerier(higher)
	r.run(time.Hour).wantQuerier(nobody).wantQueries()
}

func TestShorterIntervalTakesEffectAtOnce(t *testing.T) {
	r := newRig(t).run(40 * sec).wantQueries(31250 * ms)
	timers := mld.DefaultTimers()
	timers.QueryInterval = 20 * sec
	r.Reconfigure(deadline.Time(r.now), mld.V2, timers)
	r.run(80*sec).wantQueries(60*sec, 80*sec)
}

func TestOneQueryCannotSilenceTheRouterForLong(t *testing.T) {
	r := newRig(t).hearStating(lowest, 7, mld.MaxQueryInterval)
	r.run(255 * sec).wantQuerier(self).wantQueries(255 * sec)
}

func TestTimersFollowTheQuerierThatIsReallyHeard(t *testing.T) {
	r := newRig(t).hearStating(lower, 3, 20*sec).hearStating(lowest, 7, mld.MaxQueryInterval)
	for r.now < 300*sec {
		r.run(r.now+20*sec).hearStating(lower, 3, 20*sec)
	}
	r.wantQuerier(lower).wantTimers(3, 20*sec)
	r.run(365 * sec).wantQueries(365 * sec)
}

func TestASlowQuerierEarnsItsTime(t *testing.T) {
	r := newRig(t).hearStating(lower, 2, 600*sec)
	r.run(600*sec).wantQuerier(self).hearStating(lower, 2, 600*sec)
	r.queries = nil
	r.run(1805 * sec).wantQueries(1805 * sec)
}

func TestAnObserverReturnsFromAStrayToTheOldQuerier(t *testing.T) {
	r := newRig(t)
	r.Stop()
	r.hear(lower).hearStating(lowest, 1, sec).hearStating(lowest, 1, sec).run(time.Minute).wantQuerier(lower)
}
