package demo

import (
	"net/netip"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/netlab"
)

const (
	packetInterval = 20 * time.Millisecond
	// A sample covers this many packets of a flow.
	samplePackets = 25
	// It is counted this many packets later, when its last ones have had time to arrive.
	settlePackets = 5
	// No flow outlasts the demo by much, whatever happens.
	flowPackets = int(2 * time.Minute / packetInterval)
)

// flow is one source's stream to one group, watched at the host that joined the group.
type flow struct {
	source, group netip.Addr
	listener      *netlab.Listener
	wanted        bool

	sender *netlab.Sender
	wire   *netlab.Receiver
	first  int // The number of the sample's first packet.
}

func (f *flow) start(from, at *netlab.Interface) (err error) {
	if f.wire, err = at.Observe(f.group); err != nil {
		return err
	}
	f.sender, err = from.Send(netlab.Stream{Source: f.source, Group: f.group, Count: flowPackets, Interval: packetInterval})
	if err != nil {
		f.wire.Close()
	}
	return err
}

func (f *flow) close() {
	_ = f.sender.Stop() // A failed sender has shown already, as a sample that never completed.
	f.wire.Close()
}

func (f *flow) beginSample() { f.first = f.sender.Next() }

func (f *flow) sampleComplete() bool { return f.sender.Next() >= f.first+samplePackets+settlePackets }

// counts returns how many of the sample's packets were on the LAN, and reached the host's socket.
func (f *flow) counts() (onLAN, received int) {
	count := func(r *netlab.Receiver) int {
		return len(slices.DeleteFunc(r.From(f.source), func(n int) bool { return n < f.first || n >= f.first+samplePackets }))
	}
	return count(f.wire), count(f.listener.Receiver)
}

// settled reports whether the sample shows the flow wholly forwarded if wanted, and absent if not.
func (f *flow) settled() bool {
	onLAN, received := f.counts()
	if f.wanted {
		return onLAN == samplePackets && received == samplePackets
	}
	return onLAN == 0
}
