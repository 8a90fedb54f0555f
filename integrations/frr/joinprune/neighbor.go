// Package joinprune gives pim6d memberships by posing as a downstream PIM router (RFC 7761) that
// only pim6d can hear. That bypasses FRR's configuration, whose every commit costs time in
// proportion to its size.
package joinprune

import (
	"fmt"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/integrations/frr/pim6d"
)

const (
	holdSeconds = uint16(holdTime / time.Second)
	// window is how many messages may be on their way to pim6d at once. Its socket has room for
	// several times as many.
	window = 32
	// pim6d reads at least one packet for each command that it answers. So however slow it is, it
	// has read a window within this many polls, or it never will.
	readPolls    = 8 * window
	readInterval = 2 * time.Millisecond
)

// neighbor is the made-up router on one link.
type neighbor struct {
	daemon *pim6d.Client
	name   string
	pim    pim6d.Condition
	socket *socket
}

func openNeighbor(daemon *pim6d.Client, name string, pim pim6d.Condition) (*neighbor, error) {
	s, err := openSocket(pim.Index)
	if err != nil {
		return nil, err
	}
	return &neighbor{daemon: daemon, name: name, pim: pim, socket: s}, nil
}

// close leaves the joins to run out. With leave, pim6d forgets the neighbor at once.
func (n *neighbor) close(leave bool) {
	if leave {
		_ = n.socket.send(hello(0)) // it expires anyway
	}
	n.socket.close()
}

func (n *neighbor) joined() (pim6d.Set, error) { return n.daemon.Joins(n.pim.VRF, n.name) }

func (n *neighbor) members() (pim6d.Set, error) { return n.daemon.Members(n.pim.VRF, n.name) }

// join joins the channels, or refreshes them.
func (n *neighbor) join(channels []pim6d.Channel, rps []pim6d.RP) error {
	return n.send(channels, rps, func(entries []entry) [][]byte { return joins(n.pim.Address, holdSeconds, entries) })
}

// prune prunes the channels. With other routers on the link, pim6d goes on forwarding for the
// override interval, and then echoes the Prune so that they can join again.
func (n *neighbor) prune(channels []pim6d.Channel, rps []pim6d.RP) error {
	return n.send(channels, rps, func(entries []entry) [][]byte { return prunes(n.pim.Address, holdSeconds, entries) })
}

// expire ends the channels at once, for when another router has begun to forward them.
func (n *neighbor) expire(channels []pim6d.Channel, rps []pim6d.RP) error {
	return n.send(channels, rps, func(entries []entry) [][]byte { return expiries(n.pim.Address, entries) })
}

func (n *neighbor) send(channels []pim6d.Channel, rps []pim6d.RP, encode func([]entry) [][]byte) error {
	mapping, err := newRPMap(rps, n.daemon.Show)
	if err != nil {
		return err
	}
	var entries []entry
	for _, c := range channels {
		if c.Source.IsValid() {
			entries = append(entries, entry{group: c.Group, root: c.Source})
			continue
		}
		for _, rp := range mapping.candidates(c.Group) {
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
// pim6d counts Hellos, so the second one tells the feed when pim6d has read all the messages.
func (n *neighbor) deliver(messages [][]byte) error {
	greeting := [][]byte{hello(holdSeconds)}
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
		// If an operator clears the counter, the difference wraps around, which also ends the wait.
		if now, err := n.hellosRead(); err != nil || now-before >= 2 {
			return err
		}
	}
	return fmt.Errorf("pim6d does not hear PIM messages: remove `ipv6 pim passive`, and let the firewall accept PIM from %s", neighborAddress)
}

func (n *neighbor) hellosRead() (uint32, error) {
	var traffic map[string]struct{ HelloRx uint32 }
	err := n.daemon.Show("show ipv6 pim vrf "+n.pim.VRF+" interface traffic "+n.name+" json", &traffic)
	return traffic[n.name].HelloRx, err
}
