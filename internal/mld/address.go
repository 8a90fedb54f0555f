package mld

import "net/netip"

// Well-known destinations.
var (
	AllNodes        = netip.MustParseAddr("ff02::1")
	AllRouters      = netip.MustParseAddr("ff02::2")
	AllMLDv2Routers = netip.MustParseAddr("ff02::16")
	AllSnoopers     = netip.MustParseAddr("ff02::6a")
)

// LinkScope is the scope of groups that never leave their link (RFC 4007).
const LinkScope = 2

// Scope returns the scope field of a multicast address (RFC 4291 §2.7).
func Scope(group netip.Addr) int { return int(group.As16()[1] & 0x0f) }

// IsRoutable reports whether traffic to group may leave its link.
func IsRoutable(group netip.Addr) bool { return Scope(group) > LinkScope }

// IsGroup reports whether a is an IPv6 multicast address. Unlike
// netip.Addr.IsMulticast, it rejects IPv4 and IPv4-mapped addresses.
func IsGroup(a netip.Addr) bool { return a.Is6() && a.As16()[0] == 0xff }

// IsSource reports whether a can be the source of multicast traffic.
func IsSource(a netip.Addr) bool { return a.Is6() && !IsGroup(a) && !a.IsUnspecified() }

// IsLinkLocal reports whether a is in fe80::/10. Unlike
// netip.Addr.IsLinkLocalUnicast, it rejects IPv4-mapped addresses.
func IsLinkLocal(a netip.Addr) bool { return a.Is6() && !a.Is4In6() && a.IsLinkLocalUnicast() }

// IsReportable reports whether MLD is spoken about group (RFC 3810 §6).
func IsReportable(group netip.Addr) bool { return Scope(group) >= LinkScope && group != AllNodes }

// DefaultSSMRange returns ff3x::/32 (RFC 4607 §1) as one prefix per scope.
func DefaultSSMRange() []netip.Prefix {
	prefixes := make([]netip.Prefix, 16)
	for scope := range byte(16) {
		prefixes[scope] = netip.PrefixFrom(netip.AddrFrom16([16]byte{0xff, 0x30 | scope}), 32)
	}
	return prefixes
}
