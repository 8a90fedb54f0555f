// Package links follows the network interfaces of a namespace through netlink.
package links

import (
	"net/netip"
	"reflect"
)

// Link is what MLD needs to know of a network interface.
type Link struct {
	Index int
	Name  string
	MTU   int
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

// Equal reports whether nothing differs between l and other.
func (l Link) Equal(other Link) bool { return reflect.DeepEqual(l, other) }

// Update is the new state of a link, or its end.
type Update struct {
	Link
	Gone bool
}
