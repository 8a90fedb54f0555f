package pim6d

import (
	"cmp"
	"net/netip"
)

// Channel is an (S,G), or a (*,G) if Source is the zero value.
type Channel struct{ Group, Source netip.Addr }

// Set is a set of channels.
type Set map[Channel]bool

// ParseChannel reads a group, and a source or "*".
func ParseChannel(group, source string) (c Channel, err error) {
	if c.Group, err = netip.ParseAddr(group); err == nil && source != "*" {
		c.Source, err = netip.ParseAddr(source)
	}
	return c, err
}

// SourceText returns the source, or "*".
func (c Channel) SourceText() string {
	if !c.Source.IsValid() {
		return "*"
	}
	return c.Source.String()
}

func (c Channel) String() string { return "(" + c.SourceText() + ", " + c.Group.String() + ")" }

// Compare orders channels by group, then source.
func (c Channel) Compare(other Channel) int {
	return cmp.Or(c.Group.Compare(other.Group), c.Source.Compare(other.Source))
}

// Routable reports whether c can be given to pim6d. An address with a zone cannot: a zone is free text.
func (c Channel) Routable() bool {
	plain := func(a netip.Addr) bool { return a.Is6() && !a.Is4In6() && a.Zone() == "" }
	const linkScope = 2
	if !plain(c.Group) || !c.Group.IsMulticast() || c.Group.As16()[1]&0xf <= linkScope {
		return false
	}
	return !c.Source.IsValid() || plain(c.Source) && !c.Source.IsMulticast() && !c.Source.IsUnspecified()
}

// Members returns the local memberships of an interface. The answer grows with all channels of the VRF.
func (c *Client) Members(vrf, name string) (Set, error) {
	// "local-membership" would be the plainer command, but it shows one source for each group.
	return c.channels(vrf, name, func(s channelState) bool { return s.Local != 0 })
}
