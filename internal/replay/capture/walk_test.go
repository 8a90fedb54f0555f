package capture

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
)

const (
	ends4, ends6 = "[192.0.2.1,192.0.2.2]", "[2001:db8::1,2001:db8::2]"
	mirror       = "[192.0.2.2]"
	network      = ".wifi[02:00:00:00:00:aa]"
	toAP         = accessPoint + station + allRouters + "1000"
)

// Each frame ends with the join.
var wrappedJoins = []struct {
	name     string
	linkType LinkType
	frame    []byte
	link     string // after "capture"
}{
	{"GRE", Ethernet, inGRE("0000 86dd", join), ".gre" + ends4},
	{"GRE, the other way", RawIP, inIP("192.0.2.1", "192.0.2.2", protocolGRE, with("0000 86dd", join)), ".gre" + ends4},
	{"GRE to a group", RawIPv4, inIP("192.0.2.1", "239.0.0.1", protocolGRE, with("0000 6558", joinFrame)), ".gre[239.0.0.1]"},
	{"GRE with a key", Ethernet, inGRE("2000 6558 00000007", taggedJoin), ".gre7" + ends4 + ".100"},
	{"GRE with all fields", Ethernet, inGRE("b000 86dd ffff0000 00000007 00000001", join), ".gre7" + ends4},
	{"GRE behind IPv4 options", Ethernet, patched(inGRE("01010100 0000 86dd", join), 14, "46"), ".gre" + ends4},
	{"GRE behind IPv6 options", Ethernet, over6(protocolDestination, with("2f00 040104 010100 0000 6558", joinFrame)), ".gre" + ends6},
	{"GRE behind AH", Ethernet, over6(protocolAH, with("2f02 0000 00000100 00000001 00000000 0000 86dd", join)), ".gre" + ends6},
	{"GRE in UDP", Ethernet, inUDP(4754, "0000 86dd", join), ".gre" + ends4},
	{"PPTP", Ethernet, inGRE("3081 880b 00500009 00000001 00000001 ff03 0057", join), ".gre" + ends4},
	{"ERSPAN I", Ethernet, inGRE("0000 88be", joinFrame), ".erspan" + mirror},
	{"ERSPAN II", Ethernet, inGRE("1000 88be 00000001 1000 0005 00000000", joinFrame), ".erspan5" + mirror},
	{"ERSPAN II, tag stripped", Ethernet, inGRE("1000 88be 00000001 1064 1005 00000000", joinFrame), ".erspan5" + mirror + ".100"},
	{"ERSPAN II, tag kept", Ethernet, inGRE("1000 88be 00000001 1064 1805 00000000", taggedJoin), ".erspan5" + mirror + ".100"},
	{"ERSPAN III", Ethernet, over6(protocolGRE, with("1000 22eb 00000001 2000 0005 00000000 0000 0006", joinFrame)), ".erspan5[2001:db8::2]"},
	{"ERSPAN III, subheader", Ethernet, inGRE("1000 22eb 00000001 2000 0005 00000000 0000 0007 0c00000000000000", joinFrame), ".erspan5" + mirror},
	{"ERSPAN III of IP", Ethernet, inGRE("1000 22eb 00000001 2000 0005 00000000 0000 0806", join), ".erspan5" + mirror},
	{"VXLAN", Ethernet, inVXLAN(joinFrame), ".vxlan42"},
	{"VXLAN on Linux's port", Ethernet, over6(protocolUDP, udp(8472, "08000000 00002b00", joinFrame)), ".vxlan43"},
	{"VXLAN between VLANs", Ethernet, with(macs+"8100 0007", inVXLAN(taggedJoin)[12:]), ".7.vxlan42.100"},
	{"VXLAN-GPE", Ethernet, inUDP(4790, "0c000002 00002a00", join), ".vxlan42"},
	{"Geneve", Ethernet, inUDP(6081, "0200 6558 00002a00 ffff0101 00000000", joinFrame), ".geneve42"},
	{"TZSP", Ethernet, inUDP(37008, "0100 0001 00 2902 0101 01", joinFrame), ".tzsp" + mirror},
	{"TZSP of Wi-Fi", Ethernet, inUDP(37008, "0100 0012 01", joinOnAir), ".tzsp" + mirror + network},
	{"IPv6 in IPv4", Ethernet, over4(protocolIPv6, join), ".ip" + ends4},
	{"IPv6 in IPv6", Ethernet, over6(protocolIPv6, join), ".ip" + ends6},
	{"a mirror of a tunnel", Ethernet, inGRE("0000 88be", inVXLAN(joinFrame)), ".erspan" + mirror + ".vxlan42"},

	{"Wi-Fi", WiFi, joinOnAir, network},
	{"Wi-Fi from the access point", WiFi, downlink(allRouters, join), network},
	{"Wi-Fi, ad hoc", WiFi, with("0800 0000"+allRouters+station+accessPoint+"1000"+snapIPv6, join), network},
	{"Wi-Fi with QoS and HT", WiFi, with("8881 0000"+toAP+"0000 00000000"+snapIPv6, join), network},
	{"Wi-Fi with four addresses", WiFi, with("8803 0000"+toAP+otherStation+"0000"+snapIPv6, join), network},
	{"Wi-Fi with a VLAN", WiFi, with("0801 0000"+toAP+"aaaa03000000 8100 0064 86dd", join), network + ".100"},
	{"A-MSDU", WiFi, with("8801 0000"+toAP+"8000", subframe(join)), network},
	{"radiotap", Radiotap, with("0000 0800 00000000", joinOnAir), network},
	{"radiotap, padded", Radiotap, with("0000 1900 03000080 00000000 00000000 4040404040404040 20 8801 0000"+toAP+"0000 0000"+snapIPv6, join), network},
	{"Prism", Prism, with("44000000 90000000", make([]byte, 136), joinOnAir), network},
	{"AVS", AVS, with("80211001 00000040", make([]byte, 56), joinOnAir), network},
	{"PPI", PPI, with("0000 0800 69000000", joinOnAir), network},
	{"a monitor among any", CookedV1, with("0003 0323 0006 0200000000010000 0004 0000 0800 00000000", joinOnAir), network},

	{"NFLOG", NFLOG, with("0a00 0005", attribute(little, 1, octets("86dd 0100")), attribute(little, 10, []byte("x\x00")), attribute(little, 9, join)), ""},
	{"NFLOG, big-endian", NFLOG, with("0a00 0005", attribute(big, 1, octets("0000 0300")), attribute(big, 9, join)), ""},
	{"NFLOG of a bridge", NFLOG, with("0700 0005", attribute(little, 1, octets("86dd 0100")),
		attribute(little, 0x8014, slices.Concat(attribute(little, 1, octets("8100")), attribute(little, 2, octets("0064")))), attribute(little, 9, join)), ".100"},
	{"PPP", PPP, with("ff03 0057", join), ""},
	{"PPP, compressed fields", PPP, with("57", join), ""},
	{"PPP in HDLC", PPPInHDLC, with("ff03 0057", join), ""},
	{"PPP with a direction", PPPWithDirection, with("01 ff03 0057", join), ""},
	{"PPP of Linux", PPPOfLinux, with("0103 0057", join), ""},
	{"Cisco HDLC", CiscoHDLC, with("0f00 86dd", join), ""},
	{"a tunnel over PPPoE", PPPoE, with("1100 000c 0062 0021", over4(protocolIPv6, join)[14:]), ".pppoe12.ip" + ends4},
	{"BSD loopback", Null, with("1e000000", join), ""},
}

func TestEncapsulationsAreOpened(t *testing.T) {
	for _, c := range wrappedJoins {
		t.Run(c.name, func(t *testing.T) {
			frames := mustRead(t, plainPcap(c.linkType, c.frame))
			if f := frames[0]; len(frames) != 1 || f.Content != IPv6 || f.Link.String() != unnamed+c.link || !bytes.Equal(f.Packet, join) {
				t.Errorf("got %+v, want the join on %s", frames, unnamed+c.link)
			}
			// A frame cut anywhere is never taken for another protocol, or for whole.
			for size := range len(c.frame) {
				frames := mustRead(t, plainPcap(c.linkType, c.frame[:size]))
				f := frames[0]
				if len(frames) != 1 || f.Content == Unopened || f.Content == IPv4 || bytes.Equal(f.Packet, join) {
					t.Fatalf("the first %d octets give %+v", size, frames)
				}
			}
		})
	}
}

func TestNFLOGTellsInterfacesApart(t *testing.T) {
	logged := func(device uint16, index int) []byte {
		return with("0a00 0005", attribute(little, device, fields(big, index)), attribute(little, 9, join))
	}
	frames := mustRead(t, plainPcap(NFLOG, logged(4, 3), logged(5, 3), logged(4, 7)))
	if got := fmt.Sprint(frames[0].Link, frames[1].Link, frames[2].Link); got != "if3 if3 if7" {
		t.Errorf("got %s", got)
	}
}

func nested(depth int) []byte {
	if depth == 0 {
		return joinFrame
	}
	return inVXLAN(nested(depth - 1))
}

var obstacleCases = []struct {
	name     string
	linkType LinkType
	frame    []byte
}{
	{"encrypted Wi-Fi", WiFi, patched(joinOnAir, 1, "41")},
	{"fragmented Wi-Fi", WiFi, patched(joinOnAir, 1, "05")},
	{"Wi-Fi with a bad checksum", Radiotap, with("0000 0900 02000000 50", joinOnAir)},
	{"link type 147", PPI, with("0000 0800 93000000", join)},
	{"IPsec ESP", Ethernet, over6(protocolESP, make([]byte, 40))},
	{"IPsec ESP", Ethernet, inUDP(4500, "00000100", make([]byte, 40))},
	{"WireGuard", Ethernet, inUDP(443, "04000000", make([]byte, 124))},
	{"OpenVPN", Ethernet, inUDP(1194, "48000000", make([]byte, 40))},
	{"MACsec", Ethernet, with(macs+"88e5", make([]byte, 40))},
	{"compressed, encrypted or multilink PPP", PPP, with("ff03 00fd", make([]byte, 40))},
	{"fragments of a tunnel's outer packets", Ethernet, patched(inVXLAN(joinFrame), 20, "2000")},
	{"fragments of a tunnel's outer packets", Ethernet, patched(inGRE("", join), 20, "00b9")},
	{"fragments of a tunnel's outer packets", Ethernet, over6(protocolFragment, with("2f00 0001 00000001 0000 86dd", join))},
	{"GRE protocol 0x8847", Ethernet, inGRE("0000 8847 00001140", join)},
	{"GRE with the flags 0x4000", Ethernet, inGRE("4000 86dd", join)},
	{"ERSPAN version 3", Ethernet, inGRE("1000 22eb 00000001 3000 0005", joinFrame)},
	{"Geneve protocol 0x894f", Ethernet, inUDP(6081, "0000 894f 00002a00", join)},
	{"TZSP encapsulation 2", Ethernet, inUDP(37008, "0100 0002 01", join)},
	{"more than three VLAN tags", Ethernet, with(macs+"9100 0001 8100 0002 8100 0003 8100 0004 86dd", join)},
	{"encapsulations nested too deeply", Ethernet, nested(maxDepth + 1)},
	{"MLD inside UDP to port 9999", Ethernet, inUDP(9999, "08000000 00002a00", joinFrame)},
	{"MLD inside IP protocol 115", Ethernet, over6(115, with("00000001", joinFrame))},
	{"MLD inside EtherType 0x8847", Ethernet, with(macs+"8847 00001140", join)},
}

func TestWhatCannotBeOpenedIsNamed(t *testing.T) {
	for _, c := range obstacleCases {
		if f := mustRead(t, plainPcap(c.linkType, c.frame))[0]; f.Obstacle.Name != c.name || f.Obstacle.Remedy == "" || f.Packet != nil {
			t.Errorf("got %+v, want %s", f, c.name)
		}
	}
}

func TestOtherTrafficIsNotTakenForATunnel(t *testing.T) {
	for name, c := range map[string]struct {
		frame []byte
		want  Content
	}{
		"IGMP":                      {over4(protocolIGMP, make([]byte, 8)), IGMP},
		"IGMP in a tunnel":          {inVXLAN(over4(protocolIGMP, make([]byte, 8))), IGMP},
		"an answer to TZSP's port":  {inUDP(37008, "abcd 8180", make([]byte, 40)), IPv4},
		"IKE":                       {inUDP(4500, "00000000", make([]byte, 40)), IPv4},
		"a fragment of a stream":    {patched(inUDP(5004, "", make([]byte, 40)), 20, "2000"), IPv4},
		"a GRE keepalive":           {inGRE("0000 0000", nil), OtherProtocol},
		"an error that quotes MLD":  {over6(protocolICMPv6, with("0400 0000 00000000", join)), IPv6},
		"the deepest that is taken": {nested(maxDepth), IPv6},
	} {
		if f := mustRead(t, plainPcap(Ethernet, c.frame))[0]; f.Content != c.want {
			t.Errorf("%s: got %+v", name, f)
		}
	}
}

func TestWiFiPacketsCountOnce(t *testing.T) {
	relayed := downlink(allRouters, join)
	aggregate := with("8801 0000"+toAP+"8000", subframe(join), make([]byte, 2), subframe(leave), octets("01020304"))
	for name, c := range map[string]struct {
		frames [][]byte
		want   string // the frame number of each packet, and + for the join, - for the leave or = for a repeat
	}{
		"a retry":                    {[][]byte{joinOnAir, uplink("08", "1000", join)}, "1+ 2="},
		"a retry of an unheard one":  {[][]byte{joinOnAir, uplink("08", "2000", join)}, "1+ 2+"},
		"a relay after the leave":    {[][]byte{joinOnAir, uplink("00", "2000", leave), relayed, downlink(allRouters, leave)}, "1+ 2- 3= 4="},
		"a relay to each station":    {[][]byte{joinOnAir, downlink(station, join), downlink(otherStation, join)}, "1+ 2= 3="},
		"checksums that differ":      {[][]byte{slices.Concat(joinOnAir, octets("01020304")), slices.Concat(relayed, octets("05060708"))}, "1+ 2="},
		"a report sent twice":        {[][]byte{joinOnAir, uplink("00", "2000", join), relayed, relayed}, "1+ 2+ 3= 4="},
		"a wired host's, sent twice": {[][]byte{relayed, relayed}, "1+ 2+"},
		"another network":            {[][]byte{joinOnAir, patched(relayed, 10, "0200000000bb")}, "1+ 2+"},
		"an aggregate, retried":      {[][]byte{aggregate, patched(aggregate, 1, "09"), joinOnAir}, "1+ 1- 2= 2= 3+"},
		"a beacon and an empty one":  {[][]byte{patched(joinOnAir, 0, "80"), with("4801 0000" + toAP), joinOnAir}, "3+"},
	} {
		var got []string
		for _, f := range mustRead(t, plainPcap(WiFi, c.frames...)) {
			switch {
			case f.Content == Repeat:
				got = append(got, fmt.Sprint(f.Number, "="))
			case bytes.HasPrefix(f.Packet, join):
				got = append(got, fmt.Sprint(f.Number, "+"))
			case bytes.HasPrefix(f.Packet, leave):
				got = append(got, fmt.Sprint(f.Number, "-"))
			}
		}
		if strings.Join(got, " ") != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
	late := append(plainPcap(WiFi, joinOnAir), fields(little, seconds+3, 0, len(relayed), len(relayed), relayed)...)
	if f := mustRead(t, late)[1]; f.Content != IPv6 {
		t.Errorf("a packet three seconds later is %+v", f)
	}
}

func TestFourAddressFramesShareTheirAccessPointsLink(t *testing.T) {
	up := with("0803 0000"+toAP+otherStation+snapIPv6, join)
	down := with("0803 0000"+station+accessPoint+allRouters+"1000"+otherStation+snapIPv6, leave)
	for _, order := range [][][]byte{{up, down, joinOnAir}, {down, joinOnAir, up}, {joinOnAir, down, up}} {
		if f := mustRead(t, plainPcap(WiFi, order...)); f[0].Link != f[1].Link || f[0].Link != f[2].Link {
			t.Errorf("got %v, %v and %v", f[0].Link, f[1].Link, f[2].Link)
		}
	}
}
