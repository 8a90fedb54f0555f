// Package joinprune gives pim6d memberships by posing as a downstream PIM router (RFC 7761) that
// only pim6d can hear. That bypasses FRR's configuration, whose every commit costs time in
// proportion to its size.
package joinprune

import (
	"fmt"
	"net/netip"
	"slices"
	"time"
)

const (
	// window messages may be on their way to pim6d at once. Its socket holds several times as many.
	window = 32
	// pim6d reads at least one packet for each command that it answers. So however slow it is, it
	// has read a window within this many polls, or it never will.
	readPolls    = 8 * window
	readInterval = 2 * time.Millisecond
)

// Show runs a show command in pim6d, and decodes its JSON.
type Show func(command string, into any) error

// Channel is an (S,G), or a (*,G) if Source is the zero value.
type Channel struct{ Group, Source netip.Addr }

// Link is an interface as pim6d knows it.
type Link struct {
	Name  string
	Index int
	// Address is pim6d's own on the link.
	Address netip.Addr
}

// Neighbor is the made-up router on one link. It is not safe for concurrent use.
type Neighbor struct {
	link   Link
	show   Show
	socket *socket
	hold   uint16
	rps    rpMap
}

// Open makes a neighbor whose joins last for hold, in whole seconds, unless they are repeated.
func Open(link Link, hold time.Duration, show Show) (*Neighbor, error) {
	s, err := openSocket(link.Index)
	if err != nil {
		return nil, err
	}
	seconds := min((hold+time.Second-1)/time.Second, holdForever-1)
	return &Neighbor{link: link, show: show, socket: s, hold: uint16(seconds)}, nil
}

// Close leaves the joins to run out.
func (n *Neighbor) Close() { n.socket.close() }

// Leave has pim6d forget the neighbor. Its joins stay.
func (n *Neighbor) Leave() error { return n.socket.send(hello(0)) }

// Join joins the channels, or refreshes them.
func (n *Neighbor) Join(channels []Channel) error {
	return n.send(channels, func(entries []entry) [][]byte { return joins(n.link.Address, n.hold, entries) })
}

// Prune prunes the channels. With other routers on the link, pim6d goes on forwarding for the
// override interval, and then echoes the Prune so that they can join again.
func (n *Neighbor) Prune(channels []Channel) error {
	return n.send(channels, func(entries []entry) [][]byte { return prunes(n.link.Address, n.hold, entries) })
}

// Expire ends the channels at once, for when another router has begun to forward them.
func (n *Neighbor) Expire(channels []Channel) error {
	return n.send(channels, func(entries []entry) [][]byte { return expiries(n.link.Address, entries) })
}

func (n *Neighbor) send(channels []Channel, encode func([]entry) [][]byte) (err error) {
	if slices.ContainsFunc(channels, func(c Channel) bool { return !c.Source.IsValid() }) {
		if n.rps, err = readRPMap(n.show); err != nil {
			return err
		}
	}
	var entries []entry
	for _, c := range channels {
		if c.Source.IsValid() {
			entries = append(entries, entry{group: c.Group, root: c.Source})
			continue
		}
		for _, rp := range n.rps.candidates(c.Group) {
			entries = append(entries, entry{group: c.Group, root: rp, shared: true})
		}
	}
	for messages := range slices.Chunk(encode(entries), window) {
		if err := n.deliver(messages); err != nil {
			return err
		}
	}
	return nil
}

// deliver sends messages between two Hellos. The first makes sure that pim6d knows the neighbor.
// The second shows in pim6d's counter once it has read them all.
func (n *Neighbor) deliver(messages [][]byte) error {
	greeting := [][]byte{hello(n.hold)}
	if len(messages) == 1 {
		// pim6d reads both in one turn of its loop, so a lone change need not wait for a counter.
		return n.socket.send(greeting[0], messages[0])
	}
	before, err := n.hellosRead()
	if err != nil {
		return err
	}
	if err := n.socket.send(slices.Concat(greeting, messages, greeting)...); err != nil {
		return err
	}
	for range readPolls {
		time.Sleep(readInterval)
		// A counter that was cleared wraps around, and so ends the wait too.
		if now, err := n.hellosRead(); err != nil || now-before >= 2 {
			return err
		}
	}
	return fmt.Errorf("pim6d does not hear PIM messages on %s: remove `ipv6 pim passive`, and let the firewall accept PIM from %s",
		n.link.Name, neighborAddress)
}

func (n *Neighbor) hellosRead() (uint32, error) {
	var traffic map[string]struct{ HelloRx uint32 }
	err := n.show("show ipv6 pim interface traffic "+n.link.Name+" json", &traffic)
	return traffic[n.link.Name].HelloRx, err
}
