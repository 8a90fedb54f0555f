package links

import (
	"encoding/binary"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// This file reads the attributes of a link that package netlink does not.

// From <linux/if_link.h> and <linux/ipv6.h>.
const (
	eventBondingFailover = 3
	eventResendJoins     = 5 // IFLA_EVENT_IGMP_RESEND, which MLD follows too
	devconfMTU6          = 2
)

// attributes is a list of netlink attributes, or the value of one.
type attributes []byte

// get returns the value of an attribute, or nil.
func (a attributes) get(kind uint16) attributes {
	list, _ := nl.ParseRouteAttr(a) // a malformed list has no attributes
	for _, attribute := range list {
		if attribute.Attr.Type&nl.NLA_TYPE_MASK == kind {
			return attribute.Value
		}
	}
	return nil
}

// number reads a value of one or four bytes. A missing one is zero.
func (a attributes) number() int {
	switch len(a) {
	case 1:
		return int(a[0])
	case 4:
		return int(binary.NativeEndian.Uint32(a))
	default:
		return 0
	}
}

// ipv6MTU reads a link's IFLA_INET6 attributes. It returns zero if they have none.
func ipv6MTU(inet6 attributes) int {
	const size = 4
	settings := inet6.get(unix.IFLA_INET6_CONF)
	if len(settings) < (devconfMTU6+1)*size {
		return 0
	}
	return settings[devconfMTU6*size:][:size].number()
}

// announcesMove reports whether the kernel has sent a link's message to have joins repeated.
func announcesMove(link attributes) bool {
	event := link.get(unix.IFLA_EVENT).number()
	return event == eventBondingFailover || event == eventResendJoins
}

func bridgeSettings(name string, link attributes) Bridge {
	settings := link.get(unix.IFLA_LINKINFO).get(unix.IFLA_INFO_DATA)
	if settings.get(unix.IFLA_BR_MCAST_SNOOPING).number() == 0 {
		return Bridge{}
	}
	return Bridge{
		Name:       name,
		RouterMode: uint8(settings.get(unix.IFLA_BR_MCAST_ROUTER).number()),
		QueriesV1:  settings.get(unix.IFLA_BR_MCAST_QUERIER).number() == 1 && settings.get(unix.IFLA_BR_MCAST_MLD_VERSION).number() == 1,
	}
}
