package bench

import (
	"fmt"
	"net/netip"
	"os/exec"
	"sync"
	"sync/atomic"
	"time"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/load"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

const (
	groupsPerLink = 250
	// Three query cycles at the default timers would take over six minutes.
	cycle = 10 * time.Second
	// On the last link, queries are this far apart, so that a late one shows.
	probeInterval = time.Second
)

func scaleWorks() []Work {
	return []Work{
		{"idle/interfaces=100", false, alone, idles},
		{"scale/interfaces=400", false, alone, scales(400)},
		{"scale/interfaces=4000", false, alone, scales(4000)},
	}
}

// idles measures between the two start-up queries of the default timers.
func idles(r *run) {
	const period = 10 * time.Second
	l := r.newLab(100)
	l.start("", unrouted[:2]...)
	r.sleep(period)
	wakeups := l.wakeups()
	r.sleep(period)
	r.record("wake-ups in 10 s", "", float64(l.wakeups()-wakeups))
	r.recordSize("memory", l.resident())
}

// site is a lab with many links of listeners, and one more for probes.
type site struct {
	*lab
	links   int
	reports [][]byte

	mu        sync.Mutex
	lastQuery time.Time
	lateness  time.Duration // the worst, of the probe link's General Queries
}

func scales(links int) func(*run) {
	return func(r *run) {
		s := &site{lab: r.newLab(links + 1), links: links, reports: must(load.Listeners{Groups: groupsPerLink}.Reports())(r)}
		r.listen(s.hosts, s.timeQueries)
		s.start(fmt.Sprintf(`
defaults: {query-interval: %v, query-max-response-time: 5s}
interfaces: [{name: "lan*"}, {name: %s, query-interval: %v, query-max-response-time: 500ms, robustness-variable: 255, startup-query-count: 1}]`,
			cycle, linkName(links), probeInterval), "--forwarding=off")
		s.hold()
		s.snapshot()
		s.answer(0)
		r.recordTime("latest query while all expire", s.latestQuery(func() { s.awaitHeld(0) }))
		s.answer(cycle / 2)
		s.awaitHeld(links * groupsPerLink)
		r.recordTime("latest query while all links go down", s.latestQuery(s.dropLinks))
		r.recordSize("peak memory", s.peakResident())
	}
}

// dropLinks takes all but the probe link down in one request.
func (s *site) dropLinks() {
	s.check(s.router.Netlink.LinkSetGroup(s.near[s.links].Link(), 1))
	start := time.Now()
	s.check(must(s.router.Start(exec.Command("ip", "link", "set", "group", "0", "down")))(s.run).Wait())
	s.recordTime("the kernel's time to take them down", time.Since(start))
	s.awaitHeld(0)
}

func (s *site) timeQueries(ifindex int, packet []byte) {
	if ifindex != s.far[s.links].Index {
		return
	}
	if m, ok := wire.Read(packet); ok && m.Type == wire.Query {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.lateness, s.lastQuery = max(s.lateness, time.Since(s.lastQuery)-probeInterval), time.Now()
	}
}

func (s *site) latestQuery(during func()) time.Duration {
	s.mu.Lock()
	s.lateness = 0
	s.mu.Unlock()
	during()
	s.sleep(probeInterval + probeInterval/2)
	s.mu.Lock()
	defer s.mu.Unlock()
	return max(s.lateness, time.Since(s.lastQuery)-probeInterval)
}

// answer has every link report, spread over a time as answers to queries are.
func (s *site) answer(spread time.Duration) {
	start := time.Now()
	for n, link := range s.far[:s.links] {
		load.SleepUntil(start.Add(spread * time.Duration(n) / time.Duration(s.links)))
		s.check(s.sender.Send(link.Index, s.reports...))
	}
}

func (s *site) awaitHeld(want int) {
	probeLink := linkName(s.links)
	s.await(fmt.Sprint(want, " groups"), func() bool {
		s.sleep(time.Second) // listing thousands of interfaces is a load of its own
		return want == s.sumInterfaces(func(i *mldv1.Interface) int {
			if i.GetStatus().GetName() == probeLink {
				return 0
			}
			return int(i.GetGroups())
		})
	})
}

// hold keeps all groups alive for three cycles, in which a subscriber must hear of no leave.
func (s *site) hold() {
	const cycles = 3
	entries := s.links * groupsPerLink
	before := s.cpu()
	s.answer(cycle / 2)
	s.sleep(time.Second) // for the garbage collector
	s.recordEach("CPU to learn an entry", s.cpu()-before, entries)
	stream, held := s.watch(client.WatchOptions{})
	s.require(held == entries, "it holds %d of %d groups", held, entries)
	var over atomic.Bool
	defer func() {
		over.Store(true)
		stream.Close()
	}()
	s.tasks.Go(func() {
		for {
			response, err := stream.Recv()
			if over.Load() {
				return
			}
			s.check(err)
			s.require(response.Kind != mldv1.WatchResponse_KIND_SNAPSHOT_BEGIN, "the subscriber fell behind")
			for _, event := range response.Events {
				s.require(event.Kind != client.Removed, "a false leave: %v", event)
			}
		}
	})
	before, start := s.cpu(), time.Now()
	for n := range cycles {
		s.answer(cycle / 2)
		s.sleep(time.Until(start.Add(time.Duration(n+1) * cycle)))
	}
	s.recordEach("CPU for an entry and a cycle", s.cpu()-before, cycles*entries)
	s.awaitGroups(entries)
	s.recordSize("memory", s.resident())
}

// snapshot times a new subscriber, while a probe shows how long reports wait.
func (s *site) snapshot() {
	const gap, probes = 2 * time.Millisecond, 2500
	p, reports := s.newProbe(s.links), must(probeListeners(probes).Reports())(s.run)
	delays := make(chan []time.Duration, 1)
	s.tasks.Go(func() {
		defer close(delays)
		delays <- p.delays(reports, gap)
	})
	start := time.Now()
	stream, held := s.watch(client.WatchOptions{Groups: []netip.Prefix{netip.PrefixFrom(load.Listeners{}.Group(0), 104)}})
	s.recordTime("snapshot", time.Since(start))
	s.require(time.Since(start) < gap*probes, "the snapshot has outlasted the probes")
	stream.Close()
	s.require(held == s.links*groupsPerLink, "the snapshot holds %d groups", held)
	waits := <-delays
	s.check(nil)
	s.recordTime("longest wait of a report meanwhile", percentile(waits, 100))
}
