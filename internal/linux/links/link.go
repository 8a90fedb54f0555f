// Package links follows the network interfaces of a namespace through netlink.
package links

import (
	"net/netip"
	"reflect"
)

// Link is what MLD needs to know of a network interface.
type Link struct {
	Index int
	// Name is as selector.ShownName gives it, so the kernel must be asked by Index.
	Name string
	// AltNames are the alternative names, as in "ip link property add".
	AltNames []string
	// MTU is the IPv6 MTU. The kernel does not announce a change by sysctl or
	// by a route, so a packet may still turn out too big.
	MTU int
	MAC MAC
	// Moves counts the times that the link may have come to lead elsewhere while it
	// stayed up, as when a bond fails over. The kernel repeats its own joins then.
	Moves int
	// Bridge describes the bridge that the link is, or that it is a VLAN or macvlan of.
	Bridge Bridge
	// Problem says why the link cannot carry MLD. It is empty if it can.
	Problem string
	// Addresses are the usable link-local addresses, lowest first.
	Addresses []netip.Addr
	// AddressProblem says why there are none.
	AddressProblem string
	// VRFTable is the table of the VRF that the link belongs to, or that it is. Zero means none.
	VRFTable uint32
	IsVRF    bool
}

// MAC is an Ethernet address. It is zero for a link that has none.
type MAC = [6]byte

// Bridge holds the settings of a snooping bridge. It is zero for any other link.
type Bridge struct {
	Name string
	// RouterMode is mcast_router: when the bridge passes all multicast up to its own device.
	RouterMode uint8
	// QueriesV1 is set if the bridge is to send MLDv1 queries of its own.
	QueriesV1 bool
}

// The values of Bridge.RouterMode.
const (
	RouterNever     = 0
	RouterAutomatic = 1
	RouterAlways    = 2
)

// Snoops reports whether there is a snooping bridge.
func (b Bridge) Snoops() bool { return b.Name != "" }

// Equal reports whether nothing differs between l and other.
func (l Link) Equal(other Link) bool { return reflect.DeepEqual(l, other) }

// Update is the new state of a link, or its end.
type Update struct {
	Link
	Gone bool
}
