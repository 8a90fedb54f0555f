package mld

import (
	"encoding/binary"
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"github.com/mld-agent/mld-agent/internal/mld/discard"
)

func FuzzParse(f *testing.F) {
	specific := DefaultTimers().Query(V2, group)
	specific.Sources, specific.Suppress = sources, true
	for _, m := range []Message{
		DefaultTimers().Query(V1, netip.Addr{}), DefaultTimers().Query(V2, netip.Addr{}), specific,
		{Type: QueryV2, MaxResponseDelay: MaxResponseDelayV2, QueryInterval: MaxQueryInterval},
		{Type: ReportV1, Group: group}, {Type: Done, Group: group}, {Type: Solicitation},
		{Type: ReportV2, Records: []Record{{Type: Allow, Group: group, Sources: sources}, {Type: ToExclude, Group: group}}},
	} {
		f.Add(m.Packet(host), false, false)
		f.Add(m.Packet(host), true, true)
	}
	f.Fuzz(func(t *testing.T, data []byte, version1, allowNoAlert bool) {
		checks := Checks{Version: V2, AllowNoRouterAlert: allowNoAlert}
		if version1 {
			checks.Version = V1
		}
		checkRoundTrip(t, data, checks)
		checkRoundTrip(t, sealed(data), checks)
	})
}

// sealed mends the length and the checksum, which few mutations would get past.
func sealed(data []byte) []byte {
	if data = slices.Clone(data); len(data) >= ipv6HeaderSize {
		binary.BigEndian.PutUint16(data[4:], uint16(len(data)-ipv6HeaderSize))
	}
	if e, _ := unwrap(data); len(e.icmp) >= 4 {
		clear(e.icmp[2:4])
		binary.BigEndian.PutUint16(e.icmp[2:], checksum(e.addresses, e.icmp))
	}
	return data
}

// checkRoundTrip requires that what parses can be built, and then parses to the same.
func checkRoundTrip(t *testing.T, data []byte, checks Checks) {
	original := slices.Clone(data)
	first, reason := new(Parser).Parse(data, checks)
	if !slices.Equal(data, original) || reason.IsRecord() {
		t.Fatalf("parsing %x changed it, or gave the reason %v", original, reason)
	}
	if reason != discard.None {
		return
	}
	if !IsLinkLocal(first.Source) || data[7] != 1 || first.Group.IsValid() && !IsGroup(first.Group) {
		t.Fatalf("accepted %+v from %x", first, data)
	}
	if checks.Version == V1 && first.Type == QueryV2 {
		first.Type = QueryV1 // only its first 24 octets were read
	}
	// This parser has been used, so that leftovers in its buffers would show.
	var used Parser
	used.Parse((&Message{Type: ReportV2, Records: []Record{{Type: Block, Group: group, Sources: sources}}}).Packet(host), Checks{Version: V2})
	second, reason := used.Parse(first.Packet(first.Source), checks)
	if len(second.Records) == 0 {
		second.Records = nil
	}
	if reason != discard.None || second.Source != first.Source || !reflect.DeepEqual(first.Message, second.Message) {
		t.Fatalf("%x is %+v, but rebuilt it is %+v (%v)", data, first, second, reason)
	}
}
