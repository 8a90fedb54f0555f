package bench

import (
	"net/netip"
	"time"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/load"
)

// unrouted is the flags for an agent that runs on every link of a lab, forwards nothing, and lets
// nothing expire during a run.
var unrouted = []string{"--interface=lan*", "--forwarding=off", "--query-interval=30m"}

func delayWorks() []Work {
	return []Work{
		{"events/groups=100000", false, alone, eventDelays(100_000)},
		{"events/groups=1000000", false, alone, eventDelays(1_000_000)},
	}
}

// A probe times single reports, from before they are sent until a subscriber has decoded their events.
type probe struct {
	*lab
	link   int
	sender *load.Socket
	stream *client.Stream
}

func (l *lab) newProbe(link int) probe {
	only := []netip.Prefix{netip.PrefixFrom(load.Listeners{}.Group(probeGroups), 104)}
	stream, _ := l.watch(client.WatchOptions{Interfaces: []string{linkName(link)}, Groups: only})
	return probe{l, link, l.newSender(l.hosts), stream}
}

// probeGroups is the number of the first group that probes use.
const probeGroups = 1 << 24

func probeListeners(groups int) load.Listeners {
	return load.Listeners{First: probeGroups, Groups: groups, PerReport: 1}
}

// delays sends packets a gap apart. Each must cause one event.
func (p probe) delays(packets [][]byte, gap time.Duration) (delays []time.Duration) {
	sent := make(chan time.Time, len(packets))
	p.tasks.Go(func() {
		start := time.Now()
		for n, packet := range packets {
			load.SleepUntil(start.Add(time.Duration(n) * gap))
			sent <- time.Now()
			p.check(p.sender.Send(p.far[p.link].Index, packet))
		}
	})
	p.follow(p.stream, len(packets), func(event client.Event) {
		p.require(len(sent) > 0, "no packet has caused the event %v", event)
		delays = append(delays, time.Since(<-sent))
	})
	return delays
}

func eventDelays(held int) func(*run) {
	return func(r *run) {
		l := r.newLab(2)
		l.start("interfaces: [{name: lan0}, {name: lan1, fast-leave: true}]", append(unrouted[1:],
			"--startup-query-count=1", "--query-response-interval=1s")...) // fast leave waits for learning to end
		plain, fast := l.newProbe(0), l.newProbe(1)
		l.report(0, must(load.Listeners{Groups: held}.Reports())(r))
		l.awaitGroups(held)

		joins := plain.delays(must(probeListeners(5000).Reports())(r), time.Millisecond)
		r.recordTime("join to +, median", percentile(joins, 50))
		r.recordTime("join to +, p99", percentile(joins, 99))

		const lastListenerTime = 2 * time.Second
		reports, leaves := must(probeListeners(500).Reports())(r), must(probeListeners(500).Leaves())(r)
		late := plain.delays(leaves, 5*time.Millisecond)
		r.require(percentile(late, 0) >= lastListenerTime, "a group went after %v", percentile(late, 0))
		r.recordTime("leave to -, beyond the 2 s of queries, worst", percentile(late, 100)-lastListenerTime)

		fast.delays(reports, time.Millisecond)
		prompt := fast.delays(leaves, time.Millisecond)
		r.recordTime("fast leave to -, p99", percentile(prompt, 99))
		r.recordTime("fast leave to -, worst", percentile(prompt, 100))
		l.awaitGroups(held + len(joins) - len(leaves))
	}
}
