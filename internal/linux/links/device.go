package links

import (
	"cmp"
	"fmt"
	"hash/crc32"
	"net/netip"
	"os"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// device is the kernel's view of a link.
type device struct {
	name                  string
	altNames              []string
	kind                  string // as in "ip link add type KIND"
	mac                   MAC
	mtu, ipv6MTU          int
	parent                int // the index of the link that a VLAN or macvlan sits on
	bridge                Bridge
	carrierChanges, moves int
	problem               string
	vrfTable              uint32
	isVRF                 bool
	addresses             map[netip.Addr]uint8 // link-local ones, with their IFA_F flags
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
	header := nl.DeserializeIfInfomsg(data)
	raw := attributes(data[header.Len():])
	// IPv6 sends a message of its own family when a Router Advertisement changes the MTU.
	if dev := d[int(header.Index)]; header.Family == unix.AF_INET6 && present && dev != nil {
		dev.ipv6MTU = ipv6MTU(raw.get(unix.IFLA_PROTINFO))
		return int(header.Index), nil
	}
	// A bridge describes its ports in a family of its own, in which a deletion
	// means only that the port was released.
	if header.Family != unix.AF_UNSPEC {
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
	d[attrs.Index].update(link, raw)
	return attrs.Index, nil
}

func (dev *device) update(link netlink.Link, raw attributes) {
	attrs := link.Attrs()
	attrs.Name = selector.ShownName(attrs.Name)
	for n, name := range attrs.AltNames {
		attrs.AltNames[n] = selector.ShownName(name)
	}
	dev.name, dev.altNames, dev.kind, dev.problem = attrs.Name, attrs.AltNames, link.Type(), linkProblem(attrs)
	dev.vrfTable, dev.isVRF = vrfOf(link)
	dev.ipv6MTU = ipv6MTU(raw.get(unix.IFLA_AF_SPEC).get(unix.AF_INET6))
	if dev.mtu != 0 && dev.mtu != attrs.MTU {
		dev.ipv6MTU = attrs.MTU // the kernel resets it only after it has sent this message
	}
	dev.mtu = attrs.MTU
	dev.mac, dev.parent, dev.bridge = MAC{}, 0, Bridge{}
	if len(attrs.HardwareAddr) == len(dev.mac) {
		dev.mac = MAC(attrs.HardwareAddr)
	}
	switch dev.kind {
	case "bridge":
		dev.bridge = bridgeSettings(attrs.Name, raw)
	case "vlan", "macvlan", "ipvlan":
		if attrs.NetNsID < 0 { // or else the parent is in another namespace
			dev.parent = attrs.ParentIndex
		}
	}
	// A short loss of carrier, as when Wi-Fi roams, may show only in this count.
	dev.carrierChanges = raw.get(unix.IFLA_CARRIER_CHANGES).number()
	if announcesMove(raw) {
		dev.moves++
	}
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

// bridgeUnder returns the bridge at the bottom of a device's stack, if there is one.
func (d devices) bridgeUnder(dev *device) Bridge {
	const deepest = 8 // the kernel's MAX_NEST_DEV
	for range deepest {
		parent := d[dev.parent]
		if parent == nil {
			break
		}
		dev = parent
	}
	return dev.bridge
}

// stacked returns the indexes of the links that sit on another.
func (d devices) stacked() (indexes []int) {
	for index, dev := range d {
		if dev.parent != 0 {
			indexes = append(indexes, index)
		}
	}
	slices.Sort(indexes)
	return indexes
}

func (d devices) link(index int) Link {
	dev := d[index]
	link := Link{
		Index: index, Name: dev.name, AltNames: dev.altNames, MAC: dev.mac, MTU: min(dev.mtu, cmp.Or(dev.ipv6MTU, dev.mtu)),
		Moves: dev.moves + dev.carrierChanges, Bridge: d.bridgeUnder(dev),
		Problem: dev.problem, VRFTable: dev.vrfTable, IsVRF: dev.isVRF,
	}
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
	case dev.kind == "wireguard":
		link.AddressProblem = "WireGuard makes no link-local address: give each end its own, as with " + addAddress(dev.name) +
			", and add fe80::/64 and ff00::/8 to the peer's AllowedIPs"
	default:
		link.AddressProblem = "no link-local address yet: if none comes, add one, as with " + addAddress(dev.name) +
			"; if that is refused, IPv6 is disabled on the link"
	}
	return link
}

// addAddress suggests an address made from the host's name, so that the two ends
// of a link are not told to take the same one.
func addAddress(name string) string {
	host, _ := os.Hostname() // any address will do
	sum := crc32.ChecksumIEEE([]byte(host + " " + name))
	return fmt.Sprintf("ip -6 address add fe80::%x:%x/64 dev %s", sum>>16|1, sum&0xffff, name)
}
