package netlab

import (
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const carrierTimeout = 10 * time.Second

// Interface is a network interface in a Namespace.
type Interface struct {
	Namespace *Namespace
	Name      string
	Index     int
	// LinkLocal is the address that Connect or Attach gave it, if any.
	LinkLocal netip.Addr
}

// End describes one end of a veth pair.
type End struct {
	Namespace *Namespace
	Name      string
	// LinkLocal is usable at once. The zero value leaves the interface without an address.
	LinkLocal netip.Addr
}

// Interface finds an interface by name, such as one made through ns.Netlink.
func (ns *Namespace) Interface(name string) (*Interface, error) {
	link, err := ns.Netlink.LinkByName(name)
	if err != nil {
		return nil, fmt.Errorf("find interface %s: %w", name, err)
	}
	return &Interface{Namespace: ns, Name: name, Index: link.Attrs().Index}, nil
}

// Connect makes a veth pair, and returns once both ends can carry packets.
func Connect(a, b End) (*Interface, *Interface, error) {
	veth := netlink.NewVeth(netlink.NewLinkAttrs())
	veth.Name, veth.PeerName, veth.PeerNamespace = a.Name, b.Name, netlink.NsFd(b.Namespace.Fd())
	if err := a.Namespace.Netlink.LinkAdd(veth); err != nil {
		return nil, nil, fmt.Errorf("create veth pair %s, %s: %w", a.Name, b.Name, err)
	}
	var pair [2]*Interface
	for n, end := range []End{a, b} {
		ifc, err := end.Namespace.Interface(end.Name)
		if err != nil {
			return nil, nil, err
		}
		if err := ifc.SetUp(); err != nil {
			return nil, nil, err
		}
		ifc.LinkLocal = end.LinkLocal
		pair[n] = ifc
	}
	for _, ifc := range pair {
		if err := ifc.WaitRunning(); err != nil {
			return nil, nil, err
		}
		if ifc.LinkLocal.IsValid() {
			if err := ifc.AddAddress(netip.PrefixFrom(ifc.LinkLocal, 64)); err != nil {
				return nil, nil, err
			}
		}
	}
	return pair[0], pair[1], nil
}

// Link names the interface in calls to Namespace.Netlink.
func (i *Interface) Link() netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: i.Index, Name: i.Name}}
}

// SetUp brings the interface up.
func (i *Interface) SetUp() error {
	return i.wrap("set up", i.Namespace.Netlink.LinkSetUp(i.Link()))
}

// SetDown takes the interface down. The kernel drops its addresses, LinkLocal included, and a veth
// peer loses its carrier.
func (i *Interface) SetDown() error {
	return i.wrap("set down", i.Namespace.Netlink.LinkSetDown(i.Link()))
}

// SetMTU changes the MTU.
func (i *Interface) SetMTU(mtu int) error {
	return i.wrap("set MTU", i.Namespace.Netlink.LinkSetMTU(i.Link(), mtu))
}

// Delete removes the interface, and with a veth its peer.
func (i *Interface) Delete() error {
	return i.wrap("delete", i.Namespace.Netlink.LinkDel(i.Link()))
}

// WaitRunning waits until the interface has a carrier and IPv6 has noticed, which the kernel does
// in the background. The sign is the interface's route to ff00::/8.
func (i *Interface) WaitRunning() error {
	filter := &netlink.Route{LinkIndex: i.Index, Table: unix.RT_TABLE_LOCAL, Type: unix.RTN_MULTICAST}
	const fields = netlink.RT_FILTER_OIF | netlink.RT_FILTER_TABLE | netlink.RT_FILTER_TYPE
	for start := time.Now(); time.Since(start) < carrierTimeout; time.Sleep(2 * time.Millisecond) {
		link, err := i.Namespace.Netlink.LinkByIndex(i.Index)
		if err != nil {
			return i.wrap("wait for carrier", err)
		}
		// A dump that a concurrent change interrupts is simply tried again.
		routes, _ := i.Namespace.Netlink.RouteListFiltered(netlink.FAMILY_V6, filter, fields)
		if link.Attrs().RawFlags&unix.IFF_RUNNING != 0 && len(routes) > 0 {
			return nil
		}
	}
	return fmt.Errorf("%s: not running after %v", i.Name, carrierTimeout)
}

// AddAddress adds an address such as 2001:db8::1/64, without duplicate address detection.
func (i *Interface) AddAddress(address netip.Prefix) error {
	err := i.Namespace.Netlink.AddrAdd(i.Link(), &netlink.Addr{IPNet: ipNet(address), Flags: unix.IFA_F_NODAD})
	return i.wrap("add address "+address.String(), err)
}

// RemoveAddress removes an address.
func (i *Interface) RemoveAddress(address netip.Prefix) error {
	err := i.Namespace.Netlink.AddrDel(i.Link(), &netlink.Addr{IPNet: ipNet(address)})
	return i.wrap("remove address "+address.String(), err)
}

// SetRoute routes destination out of this interface, replacing any earlier route to it. With a zero
// gateway the destination is on the link.
func (i *Interface) SetRoute(destination netip.Prefix, gateway netip.Addr) error {
	route := &netlink.Route{LinkIndex: i.Index, Dst: ipNet(destination.Masked()), Gw: gateway.AsSlice()}
	return i.wrap("route "+destination.String(), i.Namespace.Netlink.RouteReplace(route))
}

// RemoveRoute undoes SetRoute.
func (i *Interface) RemoveRoute(destination netip.Prefix) error {
	route := &netlink.Route{LinkIndex: i.Index, Dst: ipNet(destination.Masked())}
	return i.wrap("remove route "+destination.String(), i.Namespace.Netlink.RouteDel(route))
}

// Sysctl sets one of the interface's keys under net/ipv6/conf.
func (i *Interface) Sysctl(key, value string) error {
	return i.Namespace.Sysctl("net/ipv6/conf/"+i.Name+"/"+key, value)
}

func (i *Interface) wrap(action string, err error) error {
	if err != nil {
		return fmt.Errorf("%s: %s: %w", i.Name, action, err)
	}
	return nil
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

// Bridge is a Linux bridge.
type Bridge struct {
	*Interface
	ports atomic.Int32
}

// NewBridge makes a bridge without MLD snooping, which floods multicast to every port.
func (ns *Namespace) NewBridge(name string) (*Bridge, error) { return ns.newBridge(name, false) }

// NewSnoopingBridge makes a bridge that snoops MLD.
func (ns *Namespace) NewSnoopingBridge(name string) (*Bridge, error) { return ns.newBridge(name, true) }

func (ns *Namespace) newBridge(name string, snooping bool) (*Bridge, error) {
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: &snooping}
	bridge.Name = name
	if err := ns.Netlink.LinkAdd(bridge); err != nil {
		return nil, fmt.Errorf("create bridge %s: %w", name, err)
	}
	ifc, err := ns.Interface(name)
	if err != nil {
		return nil, err
	}
	if err := ifc.SetUp(); err != nil {
		return nil, err
	}
	return &Bridge{Interface: ifc}, nil
}

// Attach cables end to a new port of the bridge. It returns the interface made for end, then the port.
func (b *Bridge) Attach(end End) (ifc, port *Interface, err error) {
	portName := fmt.Sprintf("port%d-%d", b.Index, b.ports.Add(1))
	if ifc, port, err = Connect(end, End{Namespace: b.Namespace, Name: portName}); err != nil {
		return nil, nil, err
	}
	if err := b.Namespace.Netlink.LinkSetMasterByIndex(port.Link(), b.Index); err != nil {
		return nil, nil, b.wrap("add port", err)
	}
	return ifc, port, nil
}
