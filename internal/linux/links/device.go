package links

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/mld-agent/mld-agent/internal/mld"
)

// device is the kernel's view of a link.
type device struct {
	name      string
	mtu       int
	problem   string
	vrfTable  uint32
	isVRF     bool
	addresses map[netip.Addr]uint8 // link-local ones, with their IFA_F flags
}

// devices holds every link by its index.
type devices map[int]*device

// apply takes one link or address message, and returns the index that it is
// about. The index is zero for a message of no interest.
func (d devices) apply(messageType uint16, data []byte) (index int, err error) {
	switch messageType {
	case unix.RTM_NEWLINK, unix.RTM_DELLINK:
		return d.applyLink(messageType == unix.RTM_NEWLINK, data)
	case unix.RTM_NEWADDR, unix.RTM_DELADDR:
		return d.applyAddress(messageType == unix.RTM_NEWADDR, data)
	default:
		return 0, nil
	}
}

func (d devices) applyLink(present bool, data []byte) (int, error) {
	// A bridge describes its ports in a family of its own, in which a deletion
	// means only that the port was released.
	if nl.DeserializeIfInfomsg(data).Family != unix.AF_UNSPEC {
		return 0, nil
	}
	link, err := netlink.LinkDeserialize(nil, data)
	if err != nil {
		return 0, fmt.Errorf("read a link message: %w", err)
	}
	attrs := link.Attrs()
	switch {
	case !present:
		delete(d, attrs.Index)
		return attrs.Index, nil
	case attrs.Name == "" || attrs.MTU == 0 && d[attrs.Index] != nil:
		return 0, nil // a wireless event, which does not describe the link
	case d[attrs.Index] == nil:
		d[attrs.Index] = &device{addresses: map[netip.Addr]uint8{}}
	}
	dev := d[attrs.Index]
	dev.name, dev.mtu, dev.problem = attrs.Name, attrs.MTU, linkProblem(attrs)
	dev.vrfTable, dev.isVRF = vrfOf(link)
	return attrs.Index, nil
}

func vrfOf(link netlink.Link) (table uint32, isVRF bool) {
	if vrf, ok := link.(*netlink.Vrf); ok {
		return vrf.Table, true
	}
	if member, ok := link.Attrs().Slave.(*netlink.VrfSlave); ok {
		return member.Table, false
	}
	return 0, false
}

func linkProblem(attrs *netlink.LinkAttrs) string {
	_, inVRF := attrs.Slave.(*netlink.VrfSlave)
	switch {
	case attrs.MasterIndex != 0 && !inVRF:
		return "it is a port of a bridge or bond: name that interface instead"
	case attrs.RawFlags&unix.IFF_UP == 0:
		return "the link is down"
	case attrs.RawFlags&unix.IFF_MULTICAST == 0:
		return "the multicast flag is off: ip link set " + attrs.Name + " multicast on"
	case attrs.RawFlags&unix.IFF_RUNNING == 0:
		return "no carrier"
	default:
		return ""
	}
}

func (d devices) applyAddress(present bool, data []byte) (int, error) {
	header := nl.DeserializeIfAddrmsg(data)
	attrs, err := nl.ParseRouteAttrAsMap(data[header.Len():])
	if err != nil {
		return 0, fmt.Errorf("read an address message: %w", err)
	}
	// On a point-to-point link IFA_ADDRESS is the peer's.
	local, ok := attrs[unix.IFA_LOCAL]
	if !ok {
		local = attrs[unix.IFA_ADDRESS]
	}
	address, _ := netip.AddrFromSlice(local.Value)
	dev := d[int(header.Index)]
	if dev == nil || !mld.IsLinkLocal(address) {
		return 0, nil
	}
	if present {
		dev.addresses[address] = header.Flags
	} else {
		delete(dev.addresses, address)
	}
	return int(header.Index), nil
}

func (dev *device) link(index int) Link {
	link := Link{Index: index, Name: dev.name, MTU: dev.mtu, Problem: dev.problem, VRFTable: dev.vrfTable, IsVRF: dev.isVRF}
	var allFlags uint8
	for address, flags := range dev.addresses {
		allFlags |= flags
		if flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_DADFAILED) == 0 {
			link.Addresses = append(link.Addresses, address)
		}
	}
	slices.SortFunc(link.Addresses, netip.Addr.Compare)
	switch {
	case len(link.Addresses) > 0:
	case allFlags&unix.IFA_F_DADFAILED != 0:
		link.AddressProblem = "the link-local address is a duplicate: another node on the link has it"
	case allFlags&unix.IFA_F_TENTATIVE != 0:
		link.AddressProblem = "the link-local address is still tentative"
	default:
		link.AddressProblem = "no link-local address yet: if none comes, check that IPv6 is enabled on the link"
	}
	return link
}
