package bench

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/load"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

func forwardingWorks() []Work {
	return []Work{
		{"pim6d/first-packet", true, versus, firstPacket},
		{"forwarding/throughput", true, alone, throughput},
		{"forwarding/routes=10000", true, alone, churnsRoutes(10_000)},
		{"forwarding/routes=100000", true, alone, churnsRoutes(100_000)},
	}
}

// streams returns a data packet for each group.
func (r *run) streams(l load.Listeners) (packets [][]byte) {
	for n := l.First; n < l.First+l.Groups; n++ {
		packets = append(packets, must(wire.Data(tester.Source(1), l.Group(n), uint32(n)))(r))
	}
	return packets
}

// firstPacket times joins of streams that are already arriving, by the kernel's time stamps.
func firstPacket(r *run) {
	const joins, packetsPerSecond = 31, 1000
	p := r.startPeer(2, true)
	source, tap := r.newSender(p.link1.Namespace), must(p.link0.Tap())(r)
	r.atEnd(func() { _ = tap.Close() })
	var delays []time.Duration
	for n := range joins {
		l := load.Listeners{First: n, Groups: 1}
		report, stream := must(l.Reports())(r), r.streams(l)
		flowing, stop := context.WithCancel(r.ctx)
		stopped := make(chan error, 1)
		go func() { stopped <- source.Pace(flowing, p.link1.Index, stream, 10*packetsPerSecond, packetsPerSecond) }()
		time.Sleep(100*time.Millisecond + time.Duration(n)*time.Second/packetsPerSecond/joins) // at every phase of the stream
		err := errors.Join(p.sender.Send(p.link0.Index, report...), tap.SetReadDeadline(time.Now().Add(5*time.Second)))
		var reported time.Time
		for err == nil && len(delays) == n {
			packet, readErr := tap.Read()
			switch err = readErr; {
			case err != nil:
			case packet.Outgoing:
				reported = packet.Time
			case packet.Destination() == l.Group(n):
				delays = append(delays, packet.Time.Sub(reported))
			}
		}
		stop()
		if sendErr := <-stopped; !errors.Is(sendErr, context.Canceled) {
			err = errors.Join(err, sendErr)
		}
		r.check(err)
	}
	r.recordTime("report to first packet, median", percentile(delays, 50))
}

// newRoutedLab has listeners on lan0 and the sources on lan1.
func (r *run) newRoutedLab() *lab {
	l := r.newLab(2)
	r.check(l.near[1].AddAddress(tester.SourceLink))
	return l
}

var routed = []string{"--interface=lan*", "--query-interval=30m", "--route-idle-timeout=30m"}

// throughput compares a running agent with a killed one, whose keeper holds the table but no packet socket.
func throughput(r *run) {
	const rounds, packets = 5, 20_000
	l, listeners := r.newRoutedLab(), load.Listeners{Groups: 1}
	stream := slices.Repeat(r.streams(listeners), 64) // a batch for each system call
	forwarded := func() int {
		return int(must(l.hosts.Netlink.LinkByIndex(l.far[0].Index))(r).Attrs().Statistics.RxPackets)
	}
	blast := func() time.Duration {
		r.sleep(time.Second)
		before, start := forwarded(), time.Now()
		r.check(l.sender.Pace(r.ctx, l.far[1].Index, stream, packets, 1e9))
		elapsed := time.Since(start)
		r.require(forwarded()-before >= packets, "it forwarded %d of %d packets", forwarded()-before, packets)
		return elapsed
	}
	var with, without []time.Duration
	for range rounds {
		l.start("", append(routed, "--graceful-restart", "--graceful-restart-hold-time=20s")...)
		l.report(0, must(listeners.Reports())(r))
		l.report(1, stream)
		with = append(with, blast())
		l.agent.Kill()
		without = append(without, blast())
	}
	l.start("", routed...) // an agent without graceful restart, for whose clean stop the keeper goes
	r.record("packets, with the agent's sockets", "1000/s", packets/slices.Min(with).Seconds()/1000)
	r.record("packets, without them", "1000/s", packets/slices.Min(without).Seconds()/1000)
	r.record("with, as a share of without", "%", 100*slices.Min(without).Seconds()/slices.Min(with).Seconds())
}

// churnsRoutes has every one of so many streams joined, left and joined again.
func churnsRoutes(routes int) func(*run) {
	return func(r *run) {
		l, listeners := r.newRoutedLab(), load.Listeners{Groups: routes}
		l.start("defaults: {immediate-leave: true}", routed...)
		feed := func(link int, packets [][]byte, burst int) {
			for chunk := range slices.Chunk(packets, burst) {
				r.check(l.sender.Send(l.far[link].Index, chunk...))
				l.awaitIdle(10 * time.Millisecond)
			}
		}
		r.recordEach("CPU to add a route", l.cost(func() { feed(1, r.streams(listeners), 200) }), routes)
		joins, leaves := must(listeners.Reports())(r), must(listeners.Leaves())(r)
		var cost time.Duration
		for n, packets := range [][][]byte{joins, leaves, joins} {
			cost += l.cost(func() { feed(0, packets, 32) })
			forwarding, want := l.routesWithOutputs(), routes*(1-n%2)
			r.require(forwarding == want, "%d routes forward, and not %d", forwarding, want)
		}
		r.recordEach("CPU to change a route", cost, 3*routes)
	}
}

// routesWithOutputs asks the kernel.
func (l *lab) routesWithOutputs() (count int) {
	l.check(l.router.Do(func() error {
		request := nl.NewNetlinkRequest(unix.RTM_GETROUTE, unix.NLM_F_DUMP)
		request.AddData(&nl.RtMsg{RtMsg: unix.RtMsg{Family: familyIPv6Multicast}})
		return request.ExecuteIter(unix.NETLINK_ROUTE, unix.RTM_NEWROUTE, func(route []byte) bool {
			attributes, _ := nl.ParseRouteAttrAsMap(route[unix.SizeofRtMsg:]) // one that is unreadable has none
			if len(attributes[unix.RTA_MULTIPATH].Value) > 0 {
				count++
			}
			return true
		})
	}))
	return count
}

const familyIPv6Multicast = 129 // RTNL_FAMILY_IP6MR
