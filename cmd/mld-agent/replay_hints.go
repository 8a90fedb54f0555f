package main

import (
	"fmt"
	"strings"

	"github.com/mld-agent/mld-agent/internal/replay"
)

// replayHints says what could not be opened, and why a capture may have no MLD.
func replayHints(result replay.Result) (hints []string) {
	for _, u := range result.Unopened {
		hints = append(hints, fmt.Sprintf("Cannot open %s (%s): %s.", u.Name, countOf(uint64(u.Frames), "frame"), u.Remedy))
	}
	if result.Packets > 0 || result.Others == (replay.Contents{}) {
		return hints
	}
	if result.Skipped+result.Clipped > 0 { // MLD may be in those frames, which have their own hints.
		return append(hints, fmt.Sprintf("No MLD is among the other packets (%s).", describeContents(result.Others)))
	}
	return append(hints, fmt.Sprintf("No MLD is among the packets (%s). %s", describeContents(result.Others), whyNoMLD(result.Others)))
}

func describeContents(c replay.Contents) string {
	var parts []string
	add := func(count int, name string) {
		if count > 0 {
			parts = append(parts, fmt.Sprint(count, " ", name))
		}
	}
	if c.OtherIPv6 == 0 {
		add(c.ICMPv6, "other ICMPv6")
	} else {
		add(c.ICMPv6+c.OtherIPv6, "IPv6")
	}
	add(c.IGMP, "IGMP")
	add(c.OtherIPv4, "IPv4")
	add(c.NotIP, "not IP")
	return strings.Join(parts, ", ")
}

func whyNoMLD(c replay.Contents) string {
	switch ipv6 := c.ICMPv6 + c.OtherIPv6; {
	case c.ICMPv6 > 0 && c.OtherIPv6+c.OtherIPv4+c.NotIP == 0:
		return "The capture filter icmp6 leaves just that, and misses MLD, which follows a Hop-by-Hop header: use ip6."
	case ipv6 > 0:
		return "Hosts report only when they join, leave or are queried: capture during a join, or for longer than the query interval. " +
			"A snooping switch passes reports only to routers, so capture on the router or the host."
	case c.IGMP > 0:
		return "IGMP is for IPv4 multicast, which replay does not read. MLD is for IPv6: capture ip6 on a link that has it."
	default:
		return "MLD is part of IPv6, and there is none: check the interface, and capture ip6 on it."
	}
}
