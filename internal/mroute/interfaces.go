package mroute

import (
	"errors"
	"fmt"
	"slices"

	"github.com/mld-agent/mld-agent/internal/deadline"
)

// ErrNoSlot is AddInterface's answer when the kernel's table is full.
var ErrNoSlot = errors.New("the kernel forwards multicast between at most 32 interfaces, and all 32 are in use")

// AddInterface starts forwarding from and to an interface, which is in the VRF
// of the given table unless that is zero. Adding it again does nothing.
func (t *Table) AddInterface(now deadline.Time, ifindex int, vrfTable uint32) error {
	t.now = now
	if ifindex < 1 || ifindex > maxIfindex {
		return fmt.Errorf("the kernel forwards multicast only on interface indexes 1 to %d, not %d: "+
			"create the interface with a lower index", maxIfindex, ifindex)
	}
	if err := t.checkVRF(vrfTable); err != nil {
		return err
	}
	if slot := t.slotOf(ifindex); slot >= 0 {
		t.adoption.notYetAdded &^= 1 << slot
		return nil
	}
	slot, ok := t.freeSlot()
	if !ok {
		return ErrNoSlot
	}
	if err := t.purgeSlot(slot); err != nil {
		return err
	}
	if err := t.cache.addInterface(slot, ifindex); err != nil {
		t.stats.KernelErrors++
		return fmt.Errorf("add the interface to the kernel's table: %w", err)
	}
	t.slots[slot] = ifindex
	t.used |= 1 << slot
	t.updateAll()
	return nil
}

// RemoveInterface stops forwarding from and to an interface, whose device may
// be gone already.
func (t *Table) RemoveInterface(now deadline.Time, ifindex int) {
	t.now = now
	slot := t.slotOf(ifindex)
	if slot < 0 {
		return
	}
	if err := t.cache.removeInterface(slot); err != nil {
		t.fail(fmt.Errorf("stop forwarding multicast on interface %d: %w", ifindex, err))
	}
	t.slots[slot] = 0
	t.adoption.notYetAdded &^= 1 << slot
	delete(t.adoption.inherited, ifindex)
	t.updateAll()
}

// HasFreeSlot reports whether there is room for another interface.
func (t *Table) HasFreeSlot() bool { return slices.Contains(t.slots[:], 0) }

// slotOf returns an interface's slot, or -1 if it is not one of ours.
func (t *Table) slotOf(ifindex int) int {
	if ifindex == 0 {
		return -1
	}
	return slices.Index(t.slots[:], ifindex)
}

// freeSlot takes the slots in turn, so that purgeSlot seldom has anything left to do.
func (t *Table) freeSlot() (int, bool) {
	for range maxSlots {
		slot := t.nextSlot
		t.nextSlot = (slot + 1) % maxSlots
		if t.slots[slot] == 0 {
			return slot, true
		}
	}
	return 0, false
}

// purgeSlot rewrites the entries that still name a free slot. It must do them all
// at once, or the slot's next interface would get the streams of the previous one.
func (t *Table) purgeSlot(slot int) error {
	if !t.used.has(slot) {
		return nil
	}
	for _, r := range t.routes {
		if !r.adopted && !r.entry.forwardsThrough(slot) {
			continue
		}
		r.stale = true
		if t.adoption.frozen {
			t.write(r, r.incoming, r.entry.without(slot))
		} else {
			t.update(r)
		}
		if r.stale {
			return fmt.Errorf("cannot reuse a slot in the kernel's table: entry %v still names it", r.key)
		}
	}
	return nil
}

// restoreInterfaces puts back the slots that someone else has emptied.
func (t *Table) restoreInterfaces() {
	restored := false
	for slot, ifindex := range t.slots {
		if ifindex == 0 {
			continue
		}
		switch err := t.cache.addInterface(slot, ifindex); {
		case err == nil:
			restored = true
		case errors.Is(err, errSlotInUse): // as it should be
		case errors.Is(err, errNoDevice): // RemoveInterface follows
		default:
			t.fail(fmt.Errorf("restore multicast forwarding on interface %d: %w", ifindex, err))
			t.scheduleRecheck(retryDelay)
		}
	}
	if restored {
		// An entry written while a slot was empty has lost that output.
		for _, r := range t.routes {
			r.stale = true
		}
		t.postpone(scope{})
	}
}
