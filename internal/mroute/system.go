package mroute

import (
	"errors"
	"net/netip"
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
	// interfacesTo returns the interface of each path of the route to source.
	// It looks in the VRF with that ifindex, unless that is zero.
	interfacesTo(source netip.Addr, vrf int) ([]int, error)
	// nextNotice consumes one sign that routes or slots may have changed.
	nextNotice() error // errDrained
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

// upcall says that a packet for which there is no entry arrived on slot.
type upcall struct {
	key  Key
	slot int
}
