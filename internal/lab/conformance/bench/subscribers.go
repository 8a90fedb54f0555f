package bench

import (
	"slices"
	"sync"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/load"
)

func subscriberWorks() []Work {
	return []Work{
		{"subscribers/count=10", false, alone, servesSubscribers(10)},
		{"subscribers/count=100", false, alone, servesSubscribers(100)},
	}
}

// servesSubscribers makes more changes than the agent queues for a subscriber, while one subscriber
// reads nothing.
func servesSubscribers(count int) func(*run) {
	return func(r *run) {
		const groups, rounds, records, changesPerSecond = 6400, 25, 64, 10_000
		const changes = 2 * groups * rounds
		l, listeners := r.newLab(1), load.Listeners{Groups: groups, PerReport: records}
		l.start("defaults: {immediate-leave: true}", unrouted...)
		l.watch(client.WatchOptions{}) // and never read again
		var readers sync.WaitGroup
		for range count - 1 {
			stream, _ := l.watch(client.WatchOptions{})
			readers.Go(func() {
				held := 0
				l.follow(stream, changes, func(event client.Event) {
					if held++; event.Kind == client.Removed {
						held -= 2
					}
				})
				r.require(held == 0, "a subscriber ended with %d groups", held)
			})
		}
		churn := slices.Concat(must(listeners.Reports())(r), must(listeners.Leaves())(r))
		r.recordEach("CPU for a change and a subscriber", l.cost(func() {
			r.check(l.sender.Pace(r.ctx, l.far[0].Index, churn, changes/records, changesPerSecond/records))
			readers.Wait()
		}), changes*(count-1))
		r.recordSize("peak memory", l.peakResident())
		resyncs := l.statistics().GetAgent().GetSubscriberResyncs()
		r.require(resyncs == 1, "%d subscribers were made to start over, and not just the stalled one", resyncs)
	}
}
