package bench

import (
	"net/netip"
	"sync"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/load"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

func proxyWorks() []Work {
	return []Work{
		{"proxy/groups=50000", false, alone, proxies(50_000)},
		{"proxy/groups=500000", false, alone, proxies(500_000)},
	}
}

// proxies has lan1 as its upstream, where the benchmark plays the querier.
func proxies(groups int) func(*run) {
	return func(r *run) {
		const delay = 10 * time.Second
		l := r.newLab(2)
		var (
			mu       sync.Mutex
			reported = map[uint8]map[netip.Addr]bool{wire.ToEx: {}, wire.IsEx: {}}
		)
		r.listen(l.hosts, func(ifindex int, packet []byte) {
			if m, ok := wire.Read(packet); ok && ifindex == l.far[1].Index {
				mu.Lock()
				defer mu.Unlock()
				for _, record := range m.Records {
					if seen := reported[record.Type]; seen != nil && !record.Group.IsLinkLocalMulticast() {
						seen[record.Group] = true
					}
				}
			}
		})
		awaitAll := func(recordType uint8) {
			r.await("every group upstream", func() bool {
				mu.Lock()
				defer mu.Unlock()
				return len(reported[recordType]) == groups
			})
		}
		l.start("", "--interface=lan0", "--upstream=lan1", "--forwarding=off", "--query-interval=30m")
		reports, empty := must(load.Listeners{Groups: groups}.Reports())(r), l.resident()
		r.recordEach("CPU to learn and report a group", l.cost(func() {
			l.report(0, reports)
			awaitAll(wire.ToEx)
			r.sleep(time.Second) // the retransmissions
		}), groups)
		r.recordEach("CPU to answer for a group", l.cost(func() {
			asked := time.Now()
			r.check(l.sender.Send(l.far[1].Index, must(wire.NewQueryV2(tester.Lower, wire.General, delay).Bytes())(r)))
			awaitAll(wire.IsEx)
			r.recordTime("full answer to a query of 10 s", time.Since(asked))
		}), groups)
		r.record("memory for a group", "B", float64(l.resident()-empty)/float64(groups))
	}
}
