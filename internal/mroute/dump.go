package mroute

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const familyIP6MR = 129 // RTNL_FAMILY_IP6MR

// contents is what an earlier agent has left in the kernel's table.
type contents struct {
	slots  [maxSlots]int
	routes map[Key]Route // with Incoming and Outgoing only
}

// probe names an entry that no packet can match, as its group has the reserved scope 0.
func probe(slot int) Key {
	return Key{netip.IPv6Loopback(), netip.AddrFrom16([16]byte{0: 0xff, 15: byte(slot)})}
}

// read returns the table's contents. Netlink names interfaces by index, and
// /proc lists the slots of the default table only. So each slot is made the
// parent of a probe, which the dump then shows with the slot's interface.
func (s *mrt6Socket) read(table uint32) (*contents, error) {
	var errs []error
	for slot := range maxSlots {
		errs = append(errs, s.write(probe(slot), entry{parent: slot}))
	}
	routes, err := dumpRoutes(table)
	found := &contents{routes: routes}
	for slot := range maxSlots {
		found.slots[slot] = routes[probe(slot)].Incoming
		delete(routes, probe(slot))
		errs = append(errs, s.remove(probe(slot)))
	}
	if err := errors.Join(append(errs, err)...); err != nil {
		return nil, fmt.Errorf("read the kernel's multicast routing table: %w", err)
	}
	return found, nil
}

// dumpRoutes returns a table's resolved entries.
func dumpRoutes(table uint32) (map[Key]Route, error) {
	request := nl.NewNetlinkRequest(unix.RTM_GETROUTE, unix.NLM_F_DUMP)
	request.AddData(&nl.RtMsg{RtMsg: unix.RtMsg{Family: familyIP6MR}})
	messages, err := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWROUTE)
	if err != nil {
		return nil, err
	}
	routes := make(map[Key]Route, len(messages))
	for _, message := range messages {
		header := nl.DeserializeRtMsg(message)
		attributes, err := nl.ParseRouteAttrAsMap(message[header.Len():])
		if err != nil {
			return nil, err
		}
		number := func(kind uint16) uint32 {
			if value := attributes[kind].Value; len(value) == 4 {
				return binary.NativeEndian.Uint32(value)
			}
			return 0
		}
		if header.Family != familyIP6MR || header.Flags&unix.RTNH_F_UNRESOLVED != 0 || number(unix.RTA_TABLE) != table {
			continue
		}
		route := Route{Incoming: int(number(unix.RTA_IIF)), Outgoing: livePaths(attributes[unix.RTA_MULTIPATH].Value)}
		route.Source, _ = netip.AddrFromSlice(attributes[unix.RTA_SRC].Value)
		route.Group, _ = netip.AddrFromSlice(attributes[unix.RTA_DST].Value)
		routes[route.Key] = route
	}
	return routes, nil
}
