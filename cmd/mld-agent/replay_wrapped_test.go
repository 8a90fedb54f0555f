package main

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"io"
	"regexp"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

// Headers in hex. Like those of a sender that offloads segmentation, they state no lengths.
const (
	hexMACs    = "333300000016 020000000001"
	hexInGRE   = hexMACs + "0800 45000000 00000000 402f0000 c0000202 c0000201"
	hexInVXLAN = hexMACs + "0800 45000000 00000000 40110000 c0000202 c0000201 c35012b5 00000000 08000000 00002a00"
	hexIPv6    = hexMACs + "86dd"
)

func fromHex(t *testing.T, text string) []byte {
	t.Helper()
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

// wrappedStory puts a header before each packet of storyCapture, and cuts a number of octets off its end.
func wrappedStory(t *testing.T, linkType layers.LinkType, header string, cut int) string {
	t.Helper()
	var file bytes.Buffer
	w := pcapgo.NewWriter(&file)
	r, err := pcapgo.NewReader(bytes.NewReader(storyCapture(t, 1500)))
	for err = errors.Join(err, w.WriteFileHeader(1500, linkType)); err == nil; {
		var packet []byte
		var info gopacket.CaptureInfo
		if packet, info, err = r.ReadPacketData(); err == nil {
			frame := append(fromHex(t, header), packet[:len(packet)-cut]...)
			info.CaptureLength, info.Length = len(frame), len(frame)
			err = w.WritePacket(info, frame)
		}
	}
	if !errors.Is(err, io.EOF) {
		t.Fatal(err)
	}
	return captureFile(t, file.Bytes())
}

func TestReplayTellsTheSameStoryThroughAnEncapsulation(t *testing.T) {
	for link, path := range map[string]string{
		"capture.erspan5[192.0.2.2]":        wrappedStory(t, layers.LinkTypeEthernet, hexInGRE+"100088be 00000001 10000005 00000000"+hexIPv6, 0),
		"capture.gre7[192.0.2.1,192.0.2.2]": wrappedStory(t, layers.LinkTypeEthernet, hexInGRE+"200086dd 00000007", 0),
		"capture.vxlan42":                   wrappedStory(t, layers.LinkTypeEthernet, hexInVXLAN+hexIPv6, 0),
		"capture.wifi[02:00:00:00:00:aa]":   wrappedStory(t, layers.LinkTypeIEEE802_11, "08010000 0200000000aa 020000000001 333300000016 0000 aaaa03000000 86dd", 0),
	} {
		for _, line := range []string{"replay", "replay --json"} {
			wantOut, wantErr, _ := runCommandLine(t, line, captureFile(t, storyCapture(t, 1500)))
			stdout, stderr, exit := runCommandLine(t, line, path)
			want := strings.Fields(strings.ReplaceAll(wantOut+wantErr, "capture", link))
			if diff := cmp.Diff(want, strings.Fields(stdout+stderr)); diff != "" || exit != 0 {
				t.Errorf("%s of %s: exit %d (-want +got):\n%s", line, link, exit, diff)
			}
		}
	}
}

func TestReplayNamesAMirrorThatCutsFrames(t *testing.T) {
	path := wrappedStory(t, layers.LinkTypeEthernet, hexInGRE+"100088be 00000001 10000405 00000000"+hexIPv6, 4)
	if stdout, _, _ := runCommandLine(t, "replay", path); strings.Count(stdout, "cut by the switch that mirrored it") != 6 {
		t.Errorf("got\n%s", stdout)
	}
}

func TestReplaySaysWhyACaptureHasNoMLD(t *testing.T) {
	ipv4 := func(protocol string) string {
		return hexMACs + "0800 4500001c 00000000 40" + protocol + "0000 c0000202 c0000201 0000000000000000"
	}
	ipv6 := func(protocol string) string {
		return hexIPv6 + "60000000 0008" + protocol + "40" + strings.Repeat("20", 32) + "8000000000000000"
	}
	ping, stream, arp := ipv6("3a"), ipv6("11"), hexMACs+"0806 0001"
	for want, frames := range map[string][]string{
		`\(2 other ICMPv6\)\. The capture filter icmp6`:                   {ping, ping},
		`\(2 IPv6\)\. Hosts report only`:                                  {ping, stream},
		`\(1 other ICMPv6, 1 not IP\)\. Hosts report only`:                {ping, arp},
		`\(1 IPv6\)\. Hosts report only`:                                  {hexInVXLAN + ping},
		`\(1 IGMP, 1 IPv4\)\. IGMP is for IPv4`:                           {ipv4("02"), ipv4("11")},
		`\(1 IPv4, 1 not IP\)\. MLD is part of IPv6`:                      {ipv4("11"), arp},
		`Cannot open IPsec ESP \(2 frames\): capture on .*\n.*other pack`: {ipv4("32"), ping, ipv6("32")},
		`Cannot open GRE protocol 0x8847 \(1 frame\): capture on .*\n$`:   {hexInGRE + "00008847"},
	} {
		file := fromHex(t, "a1b2c3d4 00020004 00000000 00000000 0000ffff 00000001")
		for _, text := range frames {
			frame := fromHex(t, text)
			size := binary.BigEndian.AppendUint32(nil, uint32(len(frame)))
			file = bytes.Join([][]byte{file, fromHex(t, "60000000 00000000"), size, size, frame}, nil)
		}
		path := captureFile(t, file)
		text, _, textExit := runCommandLine(t, "replay", path)
		stdout, stderr, exit := runCommandLine(t, "replay --json", path)
		if textExit != 0 || exit != 0 || stdout != `{"op":"synced"}`+"\n" {
			t.Errorf("%s: exits %d and %d, and JSON %s", want, textExit, exit, stdout)
		}
		for _, got := range []string{text, stderr} {
			if !regexp.MustCompile(want).MatchString(got) || strings.Contains(got, "filter") != strings.Contains(want, "filter") {
				t.Errorf("want %s, got\n%s", want, got)
			}
		}
	}
}
