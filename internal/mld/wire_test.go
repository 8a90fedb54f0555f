package mld

import (
	"bytes"
	"encoding/hex"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/mld/discard"
)

const (
	hexHost   = " fe800000000000000000000000000001 "
	hexGroup  = " ff1e0000000000000000000000000001 "
	hexSource = " 20010db800000000000000000000000a "
	hexNone   = " 00000000000000000000000000000000 "
	alert     = "3a00 05020000 0100"
	reportV1  = "83000000 00000000" + hexGroup
	queryV1   = "82000000 27100000" + hexNone
)

var (
	host    = netip.MustParseAddr("fe80::1")
	group   = netip.MustParseAddr("ff1e::1")
	sources = []netip.Addr{netip.MustParseAddr("2001:db8::a")}
)

func octets(text string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

// frame builds a packet without the code under test, checksum included.
func frame(next byte, headers, icmp, destination string) []byte {
	message, to := octets(icmp), netip.MustParseAddr(destination).AsSlice()
	sum := len(message) + 58
	for i, b := range slices.Concat(octets(hexHost), to, message) {
		sum += int(b) << (8 * (1 - i%2))
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	message[2], message[3] = ^byte(sum>>8), ^byte(sum)
	payload := append(octets(headers), message...)
	return slices.Concat([]byte{0x60, 0, 0, 0, 0, byte(len(payload)), next, 1}, octets(hexHost), to, payload)
}

func plain(icmp string) []byte { return frame(0, alert, icmp, "ff02::1") }

func TestBytesAndValues(t *testing.T) {
	for _, c := range []struct {
		icmp, to string
		message  Message
	}{
		{queryV1, "ff02::1", Message{Type: QueryV1, MaxResponseDelay: 10 * time.Second}},
		{"82000000 ffff0000" + hexGroup, "ff1e::1", Message{Type: QueryV1, Group: group, MaxResponseDelay: 65535 * time.Millisecond}},
		{reportV1, "ff1e::1", Message{Type: ReportV1, Group: group}},
		{"84000000 00000000" + hexGroup, "ff02::2", Message{Type: Done, Group: group}},
		{queryV1 + "027d0000", "ff02::1", Message{Type: QueryV2, MaxResponseDelay: 10 * time.Second, Robustness: 2, QueryInterval: 125 * time.Second}},
		{"82000000 90000000" + hexGroup + "0f900001" + hexSource, "ff1e::1", Message{
			Type: QueryV2, Group: group, MaxResponseDelay: 65536 * time.Millisecond,
			Suppress: true, Robustness: 7, QueryInterval: 256 * time.Second, Sources: sources,
		}},
		{"8f000000 00000002 04000000" + hexGroup + "05000001" + hexGroup + hexSource, "ff02::16", Message{
			Type: ReportV2, Records: []Record{{ToExclude, group, nil}, {Allow, group, sources}},
		}},
	} {
		wire := frame(0, alert, c.icmp, c.to)
		if got := c.message.Packet(host); !bytes.Equal(got, wire) {
			t.Errorf("built %x, want %x", got, wire)
		}
		want := Packet{host, netip.MustParseAddr(c.to), c.message}
		if got, reason := new(Parser).Parse(wire, Checks{Version: V2}); reason != discard.None || !reflect.DeepEqual(*got, want) {
			t.Errorf("parsed %+v (%v), want %+v", got, reason, want)
		}
		for size := range wire {
			if _, reason := new(Parser).Parse(wire[:size], Checks{Version: V2}); reason == discard.None {
				t.Errorf("accepted the first %d octets of %x", size, wire)
			}
		}
	}
}

func TestReceiveChecks(t *testing.T) {
	with := func(offset int, value byte) []byte {
		packet := plain(reportV1)
		packet[offset] = value
		return packet
	}
	behind := func(next byte, headers string) []byte { return frame(next, headers, reportV1, "ff1e::1") }
	for want, packets := range map[discard.Reason][][]byte{
		discard.None: {
			behind(0, "3a00 0100 05020000"), behind(0, "3a00 00 05020000 00"), behind(0, "3a00 1e00 05020000"),
			plain(reportV1 + "ab"), append(plain(reportV1), 1, 2, 3), plain(queryV1 + "027d0000 abcdef"),
		},
		discard.NotMLD:         {with(0, 0x45), with(48, 128), with(40, 17)},
		discard.BadChecksum:    {with(71, 2), with(39, 2)},
		discard.BadHopLimit:    {with(7, 0), with(7, 255)},
		discard.NoRouterAlert:  {behind(58, ""), behind(0, "3a00 05020001 0100"), behind(60, alert)},
		discard.BadHeader:      {behind(0, "3a00 05020000 0105"), behind(0, "3a00 05020000 8000"), behind(60, "0000 010400000000"+alert)},
		discard.Fragmented:     {behind(0, "2c00 05020000 0100 3a000001 00000001")},
		discard.BadQueryLength: {plain(queryV1 + "00"), plain(queryV1 + "0000"), plain(queryV1 + "000000")},
		discard.BadGroup: {
			plain("83000000 00000000" + hexNone), plain("82000000 00000000" + hexSource), plain(queryV1 + "027d0001" + hexSource),
		},
		discard.Truncated: {
			with(5, 33), plain("83000000 00000000"), plain("8f000000"), plain("82000000 00000000" + hexGroup + "027d0002" + hexSource),
			plain("8f000000 00000002 02000000" + hexGroup), plain("8f000000 00000001 02010000" + hexGroup),
			plain("8f000000 00000002 02000000" + hexGroup + "01000002" + hexGroup + hexSource),
		},
	} {
		for _, packet := range packets {
			if got, reason := new(Parser).Parse(packet, Checks{Version: V2}); reason != want || len(got.Records) > 0 {
				t.Errorf("%x: %v with %d records, want %v with none", packet, reason, len(got.Records), want)
			}
		}
	}
	if _, reason := new(Parser).Parse(behind(58, ""), Checks{Version: V2, AllowNoRouterAlert: true}); reason != discard.None {
		t.Errorf("with Router Alert optional: %v", reason)
	}
}

func TestWhatIsPassedOver(t *testing.T) {
	for _, c := range []struct {
		version Version
		icmp    string
		want    Message
	}{
		{V2, "8f000000 ffff0002 09010000" + hexGroup + "aaaaaaaa 01000001" + hexGroup + hexSource + "bb",
			Message{Type: ReportV2, Records: []Record{{9, group, nil}, {IsInclude, group, sources}}}},
		{V2, "82ff0000 0000ffff" + hexNone + "f2000000", Message{Type: QueryV2, Robustness: 2}},
		{V1, queryV1 + "ff", Message{Type: QueryV1, MaxResponseDelay: 10 * time.Second}},
		{V1, "82000000 90000000" + hexNone + "0d140009", Message{Type: QueryV2, MaxResponseDelay: 0x9000 * time.Millisecond}},
	} {
		if got, reason := new(Parser).Parse(plain(c.icmp), Checks{Version: c.version}); reason != discard.None || !reflect.DeepEqual(got.Message, c.want) {
			t.Errorf("%s: %+v (%v), want %+v", c.icmp, got.Message, reason, c.want)
		}
	}
}

func TestRobustnessAboveSevenIsSentAsZero(t *testing.T) {
	if flags := (&Message{Type: QueryV2, Robustness: 9}).Append(nil)[24]; flags != 0 {
		t.Errorf("flags %#x", flags)
	}
}

func TestEveryMaxResponseCode(t *testing.T) {
	for code := range 1 << 16 {
		value := time.Duration(code) * time.Millisecond
		if code >= 32768 {
			value = time.Duration((code&0xfff|0x1000)<<(code>>12&7+3)) * time.Millisecond
		}
		if c := uint16(code); decodeMaxResponse(c) != value || encodeMaxResponse(value) != c || c > 0 && encodeMaxResponse(value-1) != c-1 {
			t.Fatalf("code %#x must mean %v, and less must round down", code, value)
		}
	}
	if code := encodeMaxResponse(24 * time.Hour); code != 0xffff {
		t.Errorf("a day is %#x", code)
	}
}

func TestEveryQueryIntervalCode(t *testing.T) {
	for code := range 1 << 8 {
		value := time.Duration(code) * time.Second
		if code >= 128 {
			value = time.Duration((code&0xf|0x10)<<(code>>4&7+3)) * time.Second
		}
		if c := uint8(code); decodeQueryInterval(c) != value || encodeQueryInterval(value) != c || int(encodeQueryInterval(value+1)) != min(code+1, 255) {
			t.Fatalf("code %#x must mean %v, and more must round up", code, value)
		}
	}
}
