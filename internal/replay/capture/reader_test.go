package capture

import (
	"bytes"
	"errors"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

func TestFormats(t *testing.T) {
	for name, c := range map[string]struct {
		file []byte
		unit time.Duration
	}{
		"pcap":               {plainPcap(Ethernet, plainFrame), time.Microsecond},
		"pcap, big-endian":   {pcapFile(big, 0xa1b2c3d4, Ethernet, plainFrame), time.Microsecond},
		"nanoseconds":        {pcapFile(little, 0xa1b23c4d, Ethernet, plainFrame), time.Nanosecond},
		"big nanoseconds":    {pcapFile(big, 0xa1b23c4d, Ethernet, plainFrame), time.Nanosecond},
		"pcapng":             {pcapngFile(little, packetBlock(little, 0, plainFrame)), time.Microsecond},
		"pcapng, big-endian": {pcapngFile(big, packetBlock(big, 0, plainFrame)), time.Microsecond},
	} {
		for _, file := range [][]byte{c.file, gzipped(c.file), zstdPacked(c.file), slices.Concat(octets("502a4d18 01000000 00"), zstdPacked(c.file[:9]), zstdPacked(c.file[9:]))} {
			frames, err := readAll(bytes.NewReader(file))
			if err != nil || len(frames) != 1 {
				t.Fatalf("%s: %d frames, %v", name, len(frames), err)
			}
			if f := frames[0]; f.Number != 1 || f.Clipped || !f.Time.Equal(time.Unix(seconds, 0).Add(500*c.unit)) || !bytes.Equal(f.Packet, octets(packet)) {
				t.Errorf("%s: got %+v", name, f)
			}
		}
	}
}

var linkCases = []struct {
	linkType LinkType
	header   string
	link     string // empty for another protocol
}{
	{Ethernet, macs + "86dd", "capture"},
	{Ethernet, macs + "0806", ""},
	{Ethernet, macs + "8100 e064 86dd", "capture.100"},
	{Ethernet, macs + "8100 e000 86dd", "capture"},
	{Ethernet, macs + "88a8 0007 8100 0064 86dd", "capture.7.100"},
	{Ethernet, macs + "9100 0001 8100 0002 8100 0003 86dd", "capture.1.2.3"},
	{Ethernet, macs + "8100 0007 8864 1100 000c 000a 0057", "capture.7.pppoe12"},
	{Ethernet, macs + "8864 1100 000c 0009 57", "capture.pppoe12"},
	{Ethernet, macs + "8864 1100 000c 000a c021", ""},
	{PPPoE, "1100 000c 000a 0057", "capture.pppoe12"},
	{CookedV1, "0002 0001 0006 0200000000010000 86dd", "capture"},
	{CookedV1, "0002 0001 0006 0200000000010000 8100 0064 86dd", "capture.100"},
	{CookedV2, "86dd 0000 00000003 0001 02 06 0200000000010000", "if3"},
	{RawIP, "", "capture"},
	{RawIP, "05", ""},
	{RawIPv6, "", "capture"},
}

func TestLinkLayers(t *testing.T) {
	for _, c := range linkCases {
		whole, header := octets(c.header+packet), octets(c.header)
		frames, err := readAll(bytes.NewReader(plainPcap(c.linkType, whole, header[:max(0, len(header)-1)])))
		if err != nil {
			t.Fatal(err)
		}
		switch f := frames[0]; {
		case c.link == "":
			if f.Content != OtherProtocol {
				t.Errorf("%s: got %+v, want another protocol", c.header, f)
			}
		case f.Content != IPv6 || f.Link.String() != c.link || !bytes.Equal(f.Packet, octets(packet)):
			t.Errorf("%s: got %+v, want IPv6 on %s", c.header, f, c.link)
		case frames[1].Content != PartialHeader:
			t.Errorf("%s, cut short: got %+v", c.header, frames[1])
		}
	}
}

func TestPcapngInterfacesAreSeparateLinks(t *testing.T) {
	file := slices.Concat(pcapngFile(little,
		device(little, Ethernet, "eth0"), device(little, RawIP, ""), device(little, Ethernet, "a\x1b\n"), device(little, 147, "wlan0"),
		packetBlock(little, 1, plainFrame), packetBlock(little, 0, plainFrame), block(little, 4, 0),
		packetBlock(little, 2, octets(packet)), packetBlock(little, 3, plainFrame), packetBlock(little, 4, plainFrame),
	), pcapngFile(big, block(big, blockSimplePacket, len(plainFrame), plainFrame)))
	frames, err := readAll(bytes.NewReader(file))
	var names []string
	for _, f := range frames {
		names = append(names, f.Link.String())
	}
	if got, want := strings.Join(names, " "), "eth0#1 eth0 capture a?? wlan0 eth0"; err != nil || got != want {
		t.Fatalf("got %q, %v; want %q", got, err, want)
	}
	if frames[2].Content != IPv6 || frames[4].Content != UnknownLinkType || !frames[5].Time.IsZero() {
		t.Errorf("got %+v", frames)
	}
}

func TestEveryCutGivesTheWholeFramesAndAnError(t *testing.T) {
	one := packetBlock(little, 0, plainFrame)
	for _, c := range []struct {
		file []byte
		size int // of a frame's record
	}{{plainPcap(Ethernet, plainFrame, plainFrame), 16 + len(plainFrame)}, {pcapngFile(little, one, one), len(one)}} {
		for lost := 1; lost < c.size; lost++ {
			frames, err := readAll(bytes.NewReader(c.file[:len(c.file)-lost]))
			if len(frames) != 1 || !errors.Is(err, ErrCutOff) || !strings.Contains(err.Error(), "after frame 1") {
				t.Errorf("without %d octets: %d frames, %v", lost, len(frames), err)
			}
		}
		for packed, size := gzipped(c.file), 2; size < len(packed); size++ {
			if _, err := readAll(bytes.NewReader(packed[:size])); !errors.Is(err, ErrCutOff) {
				t.Errorf("%d of %d gzipped octets: %v", size, len(packed), err)
			}
		}
		for packed, size := zstdPacked(c.file), 4; size < len(packed); size++ {
			if _, err := readAll(bytes.NewReader(packed[:size])); !errors.Is(err, ErrCutOff) {
				t.Errorf("%d of %d octets of zstd: %v", size, len(packed), err)
			}
		}
	}
}

func TestUnfitFilesFailInBoundedMemory(t *testing.T) {
	const huge = 0x7ffffff0
	filler := make([]byte, 16<<20)
	for _, c := range []struct {
		want string
		file []byte
	}{
		{"the file is empty", nil},
		{"the file is empty", gzipped(nil)},
		{`not a pcap or pcapng file: it starts with "hi"`, []byte("hi")},
		{"packed with xz, so unpack it first: xz -dc FILE", octets("fd377a585a00")},
		{"packed with bzip2", []byte("BZh91AY")},
		{"packed with lz4", octets("04224d18 6440")},
		{"packed with zstd", gzipped(zstdPacked(plainPcap(Ethernet)))},
		{"cut off at its start", octets("28b52ffd 00")},
		{"needs a zstd window over 128 MiB", octets("28b52ffd 00 90 090000 00")},
		{"needs a zstd window over 128 MiB", octets("28b52ffd a0 00000040 090000 00")},
		{"cut off in its header", plainPcap(Ethernet)[:10]},
		{"cut off in its header", section(little)[:10]},
		{"states no byte order", block(little, blockSection, 0, 0, 0, 0)},
		{"link type 147 is not supported", plainPcap(147)},
		{"a frame claims 2147483632 octets", slices.Concat(plainPcap(Ethernet), fields(little, 0, 0, huge, huge), filler)},
		{"a block claims 2147483632 octets", pcapngFile(little, fields(little, blockPacket, huge), filler)},
		{"a block claims 0 octets", pcapngFile(little, filler)},
		{"but 0 at its end", pcapngFile(little, fields(little, blockPacket, 32), filler)},
		{"longer than the block", pcapngFile(little, block(little, blockPacket, 0, 0, 0, huge, huge), filler)},
		{"cut off before its first frame", pcapngFile(little, fields(little, 4, huge), filler)},
		{"names interface 1", pcapngFile(little, packetBlock(little, 1, plainFrame))},
		{"too many interfaces", pcapngFile(little, bytes.Repeat(device(little, Ethernet, strings.Repeat("x", 1000)), 16<<10))},
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := readAll(bytes.NewReader(c.file))
		runtime.ReadMemStats(&after)
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
		if used := after.TotalAlloc - before.TotalAlloc; used > 4<<20 {
			t.Errorf("%s: allocated %d octets", c.want, used)
		}
	}
}

func TestReadsWhatAnotherWriterWrites(t *testing.T) {
	var file bytes.Buffer
	at := time.Unix(seconds, 123456789)
	w, err := pcapgo.NewNgWriterInterface(&file, pcapgo.NgInterface{Name: "lan10", Comment: "odd", LinkType: layers.LinkTypeEthernet}, pcapgo.DefaultNgWriterOptions)
	if err == nil {
		err = errors.Join(w.WritePacket(gopacket.CaptureInfo{Timestamp: at, CaptureLength: len(plainFrame), Length: 99}, plainFrame), w.Flush())
	}
	frames, readErr := readAll(&file)
	if err != nil || readErr != nil || len(frames) != 1 {
		t.Fatal(err, readErr, frames)
	}
	if f := frames[0]; !f.Time.Equal(at) || !f.Clipped || f.Link.String() != "lan10" || !bytes.Equal(f.Packet, octets(packet)) {
		t.Errorf("got %+v", f)
	}
}

func TestPcapngBinaryResolutionAndOffset(t *testing.T) {
	described := block(big, blockInterface, uint16(Ethernet), uint16(0), 0,
		uint16(optionResolution), uint16(1), []byte{0x8a, 0, 0, 0}, uint16(optionOffset), uint16(8), int64(seconds))
	obsolete := block(big, blockObsoletePacket, uint16(1), uint16(7), 0, 1536, len(plainFrame), len(plainFrame), plainFrame)
	frames, err := readAll(bytes.NewReader(pcapngFile(big, described, obsolete)))
	if err != nil || len(frames) != 1 || !frames[0].Time.Equal(time.Unix(seconds+1, 5e8)) {
		t.Errorf("got %+v, %v", frames, err)
	}
}
