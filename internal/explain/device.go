package explain

import (
	"fmt"
	"slices"
	"strings"

	"github.com/mld-agent/mld-agent/internal/cause"
)

// maxPortsNamed keeps a finding short on a large bridge.
const maxPortsNamed = 8

// checkDevice follows the packets that were handed to the outgoing interface. A packet
// socket sees them before the driver does, which may still drop every one.
func (j *judge) checkDevice(path *Path) cause.Problem {
	to, handed := j.link(path.Ifindex), j.departures(path).Packets
	detail := packets(handed) + " seen leaving on " + path.Interface
	if ports := j.portsUsed(path); len(ports) > maxPortsNamed {
		return cause.Problem{Cause: cause.Delivered, Detail: fmt.Sprintf("%s, by %d ports", detail, len(ports))}
	} else if len(ports) > 0 {
		return cause.Problem{Cause: cause.Delivered, Detail: detail + ", by " + strings.Join(ports, ", ")}
	}
	handedTo := path.Interface + " was handed " + packets(handed)
	// A port may write a VLAN tag into the frame, which hides the packet from the probe.
	if to.kind == kindBond || to.kind == kindBridge && !to.filtersVLANs {
		return cause.Problem{Cause: cause.Firewall, Detail: handedTo + ", but none of its ports sent one", Cure: portsCure(to)}
	}
	now := j.counters(path.Ifindex)
	sent, dropped := now.sent-to.counters.sent, now.dropped-to.counters.dropped
	switch {
	case dropped < int64(handed):
	case sent >= int64(handed): // The drops may be of other traffic.
		detail += fmt.Sprintf(", though it dropped %d meanwhile: see ip -s link show %s", dropped, to.name)
	case to.kind == kindWireGuard:
		return cause.Problem{
			Cause: cause.InterfaceDown, Detail: handedTo + ", but no WireGuard peer with an endpoint takes the group",
			Cure: "add ff00::/8 and fe80::/64 to the AllowedIPs of one peer, at both ends, and see wg show " + to.name,
		}
	default:
		return cause.Problem{
			Cause: cause.Firewall, Detail: fmt.Sprintf("%s, but its driver sent %d and dropped %d", handedTo, sent, dropped),
			Cure: "see ip -s link show " + to.name + "; for a tunnel, check its far end and the program that reads it",
		}
	}
	return cause.Problem{Cause: cause.Delivered, Detail: detail}
}

// portsUsed names the ports of the outgoing interface on which the stream left.
func (j *judge) portsUsed(path *Path) (names []string) {
	for place := range j.seen[path.Source] {
		if l := j.link(place.Ifindex); place.Outgoing && l.master == path.Ifindex {
			names = append(names, l.name)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

func portsCure(master link) string {
	if master.kind == kindBond {
		return "see in /proc/net/bonding/" + master.name + " which ports are active, and check any tc filter"
	}
	return "see bridge link for the ports' states and bridge mdb for the listener's port, and check any bridge or tc filter"
}

// passUpCure is for a stream that arrives on a port, but not on the interface above it.
func passUpCure(master link) string {
	switch master.kind {
	case kindBridge:
		return "for a snooping bridge, ip link set " + master.name + " type bridge mcast_router 2; " +
			"or else check the port's state, its VLANs and any bridge filter"
	case kindBond:
		return "have the switch send it to an active port: see /proc/net/bonding/" + master.name
	default:
		return "check the port's state, and the rules of " + master.name
	}
}
