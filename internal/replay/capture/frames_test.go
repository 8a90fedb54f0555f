package capture

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"github.com/mld-agent/mld-agent/internal/mld"
)

const (
	accessPoint, station, otherStation, allRouters = "0200000000aa", "020000000001", "020000000002", "333300000016"

	snapIPv6 = "aaaa03000000 86dd"
)

var (
	join, leave = report(mld.ToExclude), report(mld.ToInclude)
	joinFrame   = with(macs+"86dd", join)
	taggedJoin  = with(macs+"8100 0064 86dd", join)
	joinOnAir   = uplink("00", "1000", join)
)

func report(kind mld.RecordType) []byte {
	m := mld.Message{Type: mld.ReportV2, Records: []mld.Record{{Type: kind, Group: netip.MustParseAddr("ff1e::1")}}}
	return m.Packet(netip.MustParseAddr("fe80::a"))
}

func with(header string, payload ...[]byte) []byte {
	return append(octets(header), slices.Concat(payload...)...)
}

func inIP(from, to string, protocol byte, payload []byte) []byte {
	addresses := slices.Concat(netip.MustParseAddr(from).AsSlice(), netip.MustParseAddr(to).AsSlice())
	if len(addresses) == 8 {
		return fields(big, octets("4500"), uint16(20+len(payload)), 0, byte(64), protocol, uint16(0), addresses, payload)
	}
	return fields(big, 6<<28, uint16(len(payload)), protocol, byte(64), addresses, payload)
}

// over4 and over6 return Ethernet frames.
func over4(protocol byte, payload []byte) []byte {
	return with(macs+"0800", inIP("192.0.2.2", "192.0.2.1", protocol, payload))
}

func over6(protocol byte, payload []byte) []byte {
	return with(macs+"86dd", inIP("2001:db8::2", "2001:db8::1", protocol, payload))
}

func inGRE(header string, payload []byte) []byte { return over4(protocolGRE, with(header, payload)) }

func udp(port uint16, header string, payload []byte) []byte {
	payload = with(header, payload)
	return fields(big, uint16(50000), port, uint16(8+len(payload)), uint16(0), payload)
}

func inUDP(port uint16, header string, payload []byte) []byte {
	return over4(protocolUDP, udp(port, header, payload))
}

func inVXLAN(frame []byte) []byte { return inUDP(4789, "08000000 00002a00", frame) }

func patched(frame []byte, at int, text string) []byte {
	frame = bytes.Clone(frame)
	copy(frame[at:], octets(text))
	return frame
}

// uplink is a station's frame to the access point. Retry is "08" or "00".
func uplink(retry, sequence string, packet []byte) []byte {
	frame := with("0801 0000"+accessPoint+station+allRouters+sequence+snapIPv6, packet)
	frame[1] |= octets(retry)[0]
	return frame
}

func downlink(to string, packet []byte) []byte {
	return with("0802 0000"+to+accessPoint+station+"7000"+snapIPv6, packet)
}

func subframe(packet []byte) []byte {
	return fields(big, octets(macs), uint16(8+len(packet)), octets(snapIPv6), packet)
}

func attribute(order binary.ByteOrder, kind uint16, value []byte) []byte {
	return fields(order, uint16(4+len(value)), kind, value, make([]byte, -len(value)&3))
}

func mustRead(t *testing.T, file []byte) []Frame {
	t.Helper()
	frames, err := readAll(bytes.NewReader(file))
	if err != nil {
		t.Fatal(err)
	}
	return frames
}
