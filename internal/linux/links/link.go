// Package links follows the network interfaces of a namespace through netlink.
package links

import (
	"net/netip"
	"slices"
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
}

// Equal reports whether nothing differs between l and other.
func (l Link) Equal(other Link) bool {
	return l.Index == other.Index && l.Name == other.Name && l.MTU == other.MTU && l.Problem == other.Problem &&
		slices.Equal(l.Addresses, other.Addresses) && l.AddressProblem == other.AddressProblem
}

// Update is the new state of a link, or its end.
type Update struct {
	Link
	Gone bool
}
