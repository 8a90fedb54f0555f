//go:build guest

package frr_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/test/harness"
)

const (
	// recovery is how long traffic may be wrong after a fault.
	recovery = 2 * time.Second

	packetInterval = 100 * time.Millisecond
	// sample is the number of packets in a row that show a stream to be flowing, or stopped.
	sample = 8
)

// flow is a stream of numbered packets, and what the host gets of it.
type flow struct {
	t             *testing.T
	host          *netlab.Interface
	source, group string
	sender        *netlab.Sender
	// wire is what the LAN carries, whether or not the host listens.
	wire       *netlab.Receiver
	listener   *netlab.Listener
	membership string
}

type flows []*flow

// prepare returns a flow whose source is still silent.
func (s *scene) prepare(source, group string) *flow {
	s.t.Helper()
	return &flow{t: s.t, host: s.net.host, source: source, group: group, wire: harness.Observe(s.t, s.net.host, group)}
}

func (s *scene) send(source, group string) *flow {
	s.t.Helper()
	return s.begin(s.prepare(source, group))
}

func (s *scene) begin(f *flow) *flow {
	s.t.Helper()
	f.sender = harness.Send(s.t, s.net.source, netlab.Stream{
		Source: netip.MustParseAddr(f.source), Group: netip.MustParseAddr(f.group),
		Interval: packetInterval, Count: int(5 * time.Minute / packetInterval),
	})
	return f
}

func (f *flow) join(excluded ...string) *flow {
	f.t.Helper()
	f.listener, f.membership = harness.Join(f.t, f.host, f.group, excluded...), "lan0 (*, "+f.group+")"
	return f
}

func (f *flow) joinSource() *flow {
	f.t.Helper()
	f.listener, f.membership = harness.JoinSources(f.t, f.host, f.group, f.source), "lan0 "+f.String()
	return f
}

func (f *flow) String() string { return "(" + f.source + ", " + f.group + ")" }

func (f *flow) on(r *netlab.Receiver) netlab.Arrivals { return r.From(netip.MustParseAddr(f.source)) }

// received is what the host's application got, or without one what the LAN carried.
func (f *flow) received() netlab.Arrivals {
	if f.listener == nil {
		return f.on(f.wire)
	}
	return f.on(f.listener.Receiver)
}

func (f *flow) waitOn(r *netlab.Receiver, where string) {
	f.t.Helper()
	first := f.sender.Next()
	poll(f.t, f.String()+" on "+where, func() bool { return len(f.on(r).Since(first)) > 0 })
}

// waitGoneFrom waits until a whole sample has been sent without a packet of it reaching r.
func (f *flow) waitGoneFrom(r *netlab.Receiver, where string) {
	f.t.Helper()
	poll(f.t, f.String()+" to stop on "+where, func() bool {
		next := f.sender.Next()
		return next > sample && len(f.on(r).Since(next-sample-1)) == 0
	})
}

func (fs flows) leave() {
	for _, f := range fs {
		f.listener.Leave()
	}
}

// waitStopped waits until the LAN no longer carries the flows.
func (fs flows) waitStopped() {
	fs[0].t.Helper()
	for _, f := range fs {
		f.waitGoneFrom(f.wire, "the LAN")
	}
}

// waitSteady waits until the newest packets of each flow have arrived in a row, once each.
func (fs flows) waitSteady() {
	fs[0].t.Helper()
	for _, f := range fs {
		poll(f.t, f.String()+" to arrive steadily", func() bool {
			recent := f.received().Since(f.sender.Next() - sample - 1)
			return len(recent) >= sample && len(recent.Gaps()) == 0 && len(recent.Duplicates()) == 0
		})
	}
}

// mark is, for each flow, the number of the next packet at some moment.
type mark map[*flow]int

func (fs flows) mark() mark {
	m := mark{}
	for _, f := range fs {
		m[f] = f.sender.Next()
	}
	return m
}

// wantUnbroken requires that every packet from the mark until a sample past now arrives exactly once.
func (m mark) wantUnbroken() {
	ends := mark{}
	for f := range m {
		ends[f] = f.sender.Next() + sample
	}
	for f, first := range m {
		f.t.Helper()
		end := ends[f]
		poll(f.t, f.String()+" at the host", func() bool { return len(f.received().Since(end)) > 0 })
		got := f.received().Since(first)
		lost := append(got, first-1).Gaps()
		lost = slices.DeleteFunc(lost, func(n int) bool { return n >= end })
		if doubled := got.Duplicates(); len(lost)+len(doubled) > 0 {
			f.t.Fatalf("%v from packet %d on, %v apart: lost %v, doubled %v", f, first, packetInterval, lost, doubled)
		}
	}
}

// wantRightInTime requires every packet sent later than the recovery time from now, exactly once.
// It returns where those packets begin.
func (fs flows) wantRightInTime() mark {
	fs[0].t.Helper()
	time.Sleep(recovery)
	m := fs.mark()
	m.wantUnbroken()
	return m
}
