package mroute

import (
	"errors"
	"net/netip"

	"github.com/mld-agent/mld-agent/internal/deadline"
)

// forwardingCache is the kernel's multicast table, as a Table needs it. The
// kernel names an interface by its slot (MIF), of which there are maxSlots.
type forwardingCache interface {
	addInterface(slot, ifindex int) error // errSlotInUse, errNoDevice
	removeInterface(slot int) error
	// write adds an entry and releases the packets held for it, or changes an
	// entry and keeps its counters.
	write(key Key, e entry) error
	remove(key Key) error
	counters(key Key) (counters, error) // errNoEntry
	nextUpcall() (upcall, error)        // errDrained, errOtherMessage
}

// unicastRoutes is the kernel's unicast table, as a Table needs it.
type unicastRoutes interface {
	routeTo(query routeQuery) (unicastRoute, error)
	// ownAddresses returns this machine's global addresses, at most maxOwnAddresses.
	ownAddresses() ([]netip.Addr, error)
	// cameFromWire reports whether a stream with one of those addresses as its
	// source has just been received on an interface, as opposed to sent on it.
	cameFromWire(now deadline.Time, key Key, ifindex int) (bool, error)
	// nextNotice consumes one sign that routes or slots may have changed.
	nextNotice() error // errDrained
}

// routeQuery asks for the route to an address.
type routeQuery struct {
	to      netip.Addr
	from    netip.Addr // optional
	through int        // the ifindex of an interface or a VRF, or 0
}

// unicastRoute is the answer to a routeQuery.
type unicastRoute struct {
	paths         []int // ifindexes, ours or not; none if there is no route
	bits          int   // the length of its prefix
	table, metric uint32
	own           bool // the address is this machine's
	rejected      bool // by a blackhole, unreachable or prohibit route or rule
}

var (
	errSlotInUse    = errors.New("its slot in the kernel's table is in use")
	errNoDevice     = errors.New("no such device")
	errNoEntry      = errors.New("no such forwarding entry")
	errDrained      = errors.New("nothing to read")
	errOtherMessage = errors.New("not a request for a forwarding entry")
)

// slotSet has a bit for each slot.
type slotSet uint32

func (s slotSet) has(slot int) bool { return s&(1<<slot) != 0 }

// entry sends the packets that arrive on parent to outputs. Without outputs it
// is a drop entry, which keeps the kernel from asking about the stream again.
type entry struct {
	parent  int
	outputs slotSet
}

// forwardsThrough reports whether the entry moves packets from or to slot.
func (e entry) forwardsThrough(slot int) bool {
	return e.outputs.has(slot) || e.outputs != 0 && e.parent == slot
}

// without returns the entry less all that it moves from or to slot.
func (e entry) without(slot int) entry {
	if e.parent == slot {
		return entry{parent: slot}
	}
	return entry{parent: e.parent, outputs: e.outputs &^ (1 << slot)}
}

// counters are those of an entry. packets includes wrongInterface.
type counters struct {
	packets, bytes, wrongInterface uint64
}

func (c counters) accepted() uint64 { return c.packets - c.wrongInterface }

// upcall says that a packet arrived on slot, and that there is no entry for it.
type upcall struct {
	key  Key
	slot int
	// stray says that there is an entry, but with another parent. The kernel
	// tells of at most one such packet in three seconds for each entry.
	stray bool
}
