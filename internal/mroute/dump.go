package mroute

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const familyIP6MR = 129 // RTNL_FAMILY_IP6MR

// contents is what an earlier agent has left in the kernel's table.
type contents struct {
	slots  [maxSlots]int
	routes map[Key]Route // with Incoming, Outgoing, Packets and Bytes only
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
	routes := map[Key]Route{}
	err := dump(func(e KernelEntry) {
		if e.Table == table && !e.Unresolved {
			routes[e.Key] = e.Route
		}
	})
	return routes, err
}

// Compare orders keys by group, and then by source.
func (k Key) Compare(other Key) int {
	return cmp.Or(k.Group.Compare(other.Group), k.Source.Compare(other.Source))
}

// NoPacket is the silence of an entry that has had no packet.
const NoPacket time.Duration = -1

// Silences returns the age of the last packet for each of the sorted keys. Only a dump of
// the whole table tells that, so unlike the other methods this one is for use off the loop.
func (t *Table) Silences(keys []Key) ([]time.Duration, error) {
	silences := slices.Repeat([]time.Duration{NoPacket}, len(keys))
	err := dump(func(e KernelEntry) {
		if n, found := slices.BinarySearchFunc(keys, e.Key, Key.Compare); found && e.Table == t.number && e.Packets > 0 {
			silences[n] = e.Silence
		}
	})
	if err != nil && !errors.Is(err, nl.ErrDumpInterrupted) {
		return nil, fmt.Errorf("read the kernel's multicast routing table: %w", err)
	}
	return silences, nil
}

// dump calls visit for each entry of every table.
func dump(visit func(KernelEntry)) error {
	request := nl.NewNetlinkRequest(unix.RTM_GETROUTE, unix.NLM_F_DUMP)
	request.AddData(&nl.RtMsg{RtMsg: unix.RtMsg{Family: familyIP6MR}})
	var malformed error
	err := request.ExecuteIter(unix.NETLINK_ROUTE, unix.RTM_NEWROUTE, func(message []byte) bool {
		header := nl.DeserializeRtMsg(message)
		if header.Family != familyIP6MR { // a kernel without MRT6 dumps its other routes
			return true
		}
		attributes, err := nl.ParseRouteAttr(message[header.Len():])
		if err != nil {
			malformed = err
			return false
		}
		route, silence, table := parseEntry(attributes)
		visit(KernelEntry{Route: route, Table: table, Silence: silence, Unresolved: header.Flags&unix.RTNH_F_UNRESOLVED != 0})
		return true
	})
	return cmp.Or(malformed, err)
}

func parseEntry(attributes []syscall.NetlinkRouteAttr) (route Route, silence time.Duration, table uint32) {
	const clockTick = 10 * time.Millisecond // USER_HZ
	for _, attribute := range attributes {
		switch kind, value := attribute.Attr.Type, attribute.Value; {
		case kind == unix.RTA_SRC:
			route.Source, _ = netip.AddrFromSlice(value)
		case kind == unix.RTA_DST:
			route.Group, _ = netip.AddrFromSlice(value)
		case kind == unix.RTA_MULTIPATH:
			route.Outgoing = livePaths(value)
		case kind == unix.RTA_TABLE && len(value) == 4:
			table = binary.NativeEndian.Uint32(value)
		case kind == unix.RTA_IIF && len(value) == 4:
			route.Incoming = int(binary.NativeEndian.Uint32(value))
		case kind == unix.RTA_MFC_STATS && len(value) >= 16:
			route.Packets, route.Bytes = binary.NativeEndian.Uint64(value), binary.NativeEndian.Uint64(value[8:])
		case kind == unix.RTA_EXPIRES && len(value) == 8: // for these entries, the time since their last use
			silence = time.Duration(binary.NativeEndian.Uint64(value)) * clockTick
		}
	}
	return route, silence, table
}
