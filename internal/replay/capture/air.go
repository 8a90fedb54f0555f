package capture

import (
	"hash/fnv"
	"net"
	"slices"
	"time"
)

// A monitor hears one packet several times. Its sender retries it until it is
// acknowledged, and the access point relays it, to all stations at once or to each in
// turn. The relay may wait for sleeping stations, so a join can be heard again after
// the leave that followed it. This file remembers enough to count a packet once.

const (
	// maxRelayDelay allows for an access point that holds multicast for many beacons.
	maxRelayDelay = 2 * time.Second

	// These bound the memory.
	maxRecent = 1024
	maxCopies = 256
	maxRadios = 16384
)

type mac [6]byte

func (m mac) String() string { return net.HardwareAddr(m[:]).String() }
func (m mac) isGroup() bool  { return m[0]&1 != 0 }

type hop struct{ sender, receiver mac }

// A transmission is what a Wi-Fi header says of how a packet was sent.
type transmission struct {
	hop                        hop
	sequence                   uint16
	onAir, retry, mayBeRelayed bool
}

// A heardPacket is one packet as its source sent it, and the transmissions that carried it.
type heardPacket struct {
	digest uint64 // of its link and its octets
	time   time.Time
	copies []transmission
}

// air is what is remembered of the Wi-Fi frames so far.
type air struct {
	recent   []heardPacket // oldest first
	networks map[mac]mac   // from a radio to the address that names its network
}

// networkOf returns the address that names the network of a BSSID.
func (a *air) networkOf(bssid mac) mac { return a.networkBetween(bssid, bssid) }

// networkBetween returns the address that names the network of two radios. A frame with
// four addresses does not say which is the access point, so both keep the first name given.
func (a *air) networkBetween(receiver, sender mac) mac {
	if receiver.isGroup() {
		receiver = sender
	}
	if a.networks == nil {
		a.networks = map[mac]mac{}
	}
	network, known := a.networks[receiver]
	if !known {
		network, known = a.networks[sender]
	}
	if !known {
		network = receiver
	}
	for _, radio := range [...]mac{receiver, sender} {
		if _, known := a.networks[radio]; !known && len(a.networks) < maxRadios {
			a.networks[radio] = network
		}
	}
	return network
}

// repeatsOnAir reports whether a packet is a retry or a relay of one that was heard before.
func (w *walk) repeatsOnAir(packet []byte) bool {
	if !w.radio.onAir {
		return false
	}
	digest := fnv.New64a()
	digest.Write([]byte(w.Link.String()))
	digest.Write(packet)
	return w.reader.air.repeats(digest.Sum64(), w.Time, w.radio)
}

func (a *air) repeats(digest uint64, now time.Time, t transmission) bool {
	for len(a.recent) > 0 && (len(a.recent) >= maxRecent || now.Sub(a.recent[0].time).Abs() > maxRelayDelay) {
		a.recent = a.recent[1:]
	}
	sameHop := func(c transmission) bool { return c.hop == t.hop }
	sameFrame := func(c transmission) bool { return c.hop == t.hop && c.sequence == t.sequence }
	// Hosts repeat their reports on purpose. Each hop carries each of those once, so
	// a relay belongs to the oldest that has not yet made this hop.
	var relayed *heardPacket
	for n := range a.recent {
		switch heard := &a.recent[n]; {
		case heard.digest != digest:
		case t.retry && slices.ContainsFunc(heard.copies, sameFrame):
			return true
		case relayed == nil && t.mayBeRelayed && len(heard.copies) < maxCopies && !slices.ContainsFunc(heard.copies, sameHop):
			relayed = heard
		}
	}
	if relayed != nil {
		relayed.copies = append(relayed.copies, t)
	} else {
		a.recent = append(a.recent, heardPacket{digest, now, []transmission{t}})
	}
	return relayed != nil
}
