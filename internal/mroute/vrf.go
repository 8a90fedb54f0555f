package mroute

import (
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"
)

// admit refuses an interface whose packets the kernel gives to another table.
func (f *fib) admit(ifindex int) error {
	link, err := f.links.LinkByIndex(ifindex)
	if errors.As(err, new(netlink.LinkNotFoundError)) {
		return errNoDevice
	} else if err != nil {
		return fmt.Errorf("find its VRF: %w", err)
	}
	if vrf, ok := link.Attrs().Slave.(*netlink.VrfSlave); ok {
		if vrf.Table != f.table {
			return fmt.Errorf("it is in the VRF of table %d, but the agent forwards in table %d: "+
				"run an agent with --mrt6-table %[1]d for that VRF", vrf.Table, f.table)
		}
		f.vrf = link.Attrs().MasterIndex
		return nil
	}
	if err := f.findVRF(); err != nil {
		return err
	}
	if f.vrf != 0 {
		return fmt.Errorf("it is in no VRF, but the agent forwards in table %d, which is a VRF's: "+
			"move it into that VRF, or leave it to an agent without --mrt6-table", f.table)
	}
	return nil
}

// findVRF looks for the VRF that has the table's number, which may come and go.
func (f *fib) findVRF() error {
	if f.table == DefaultTable {
		return nil
	}
	hasTable := func(link netlink.Link) bool {
		vrf, ok := link.(*netlink.Vrf)
		return ok && vrf.Table == f.table
	}
	if f.vrf != 0 {
		if link, err := f.links.LinkByIndex(f.vrf); err == nil && hasTable(link) {
			return nil
		}
	}
	links, err := f.links.LinkList()
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return fmt.Errorf("list the VRFs: %w", err)
	}
	f.vrf = 0
	for _, link := range links {
		if hasTable(link) {
			f.vrf = link.Attrs().Index
		}
	}
	return nil
}
