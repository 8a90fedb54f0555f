package capture

import (
	"encoding/binary"
	"fmt"
	"slices"
)

// Link tells apart the links of one capture. Fields that do not apply are zero.
type Link struct {
	Device  string    // the interface that was captured on, and any tunnel or Wi-Fi network on it
	Index   uint32    // the kernel's interface index, from a cooked v2 or NFLOG header
	VLANs   [3]uint16 // outermost first
	Session uint16    // of PPPoE
}

// String gives a name such as "eth0", "if3", "capture.100" or "eth0.7.pppoe12".
func (l Link) String() string {
	name := l.Device
	switch {
	case l.Index == 0:
	case name == unnamed || name == "any":
		name = fmt.Sprint("if", l.Index)
	default:
		name += fmt.Sprint(".if", l.Index)
	}
	for _, id := range l.VLANs {
		if id != 0 {
			name += fmt.Sprint(".", id)
		}
	}
	if l.Session != 0 {
		name += fmt.Sprint(".pppoe", l.Session)
	}
	return name
}

// LinkType is a number from the registry that both file formats use.
type LinkType uint16

// The link types that can be read.
const (
	Null             LinkType = 0
	Ethernet         LinkType = 1
	PPP              LinkType = 9
	PPPInHDLC        LinkType = 50
	PPPoE            LinkType = 51
	RawIP            LinkType = 101
	CiscoHDLC        LinkType = 104
	WiFi             LinkType = 105
	Loop             LinkType = 108
	CookedV1         LinkType = 113
	Prism            LinkType = 119
	Radiotap         LinkType = 127
	AVS              LinkType = 163
	PPPOfLinux       LinkType = 166
	PPI              LinkType = 192
	PPPWithDirection LinkType = 204
	RawIPv4          LinkType = 228
	RawIPv6          LinkType = 229
	NFLOG            LinkType = 239
	CookedV2         LinkType = 276
)

// EtherTypes.
const (
	etherMaxLength = 1500 // up to here the field is a length, and LLC follows
	etherIPv4      = 0x0800
	etherBridged   = 0x6558 // a whole Ethernet frame, in a tunnel
	etherVLAN      = 0x8100
	etherIPv6      = 0x86dd
	etherPPPoE     = 0x8864 // its session stage
	etherQinQ      = 0x88a8
	etherMACsec    = 0x88e5
	etherOlderQinQ = 0x9100
)

const (
	ethernetSize = 14
	vlanIDMask   = 0x0fff
)

// linkLayer returns the method that opens frames of a link type, or nil.
func linkLayer(linkType LinkType) func(walk, []byte) {
	switch linkType {
	case Ethernet:
		return walk.ethernet
	case CookedV1:
		return walk.cookedV1
	case CookedV2:
		return walk.cookedV2
	case RawIP, RawIPv4, RawIPv6, 12, 14: // older writers number raw IP 12 or 14
		return walk.ip
	case Null, Loop:
		return after(4, walk.ip)
	case NFLOG:
		return walk.nflog
	case PPP, PPPInHDLC, CiscoHDLC:
		return walk.hdlc
	case PPPWithDirection:
		return after(1, walk.hdlc)
	case PPPOfLinux:
		return after(2, walk.ppp)
	case PPPoE:
		return walk.pppoe
	case WiFi:
		return walk.wifi
	case Radiotap:
		return walk.radiotap
	case Prism, AVS:
		return walk.prism
	case PPI:
		return walk.ppi
	default:
		return nil
	}
}

// after skips a header that says nothing of the link.
func after(size int, open func(walk, []byte)) func(walk, []byte) {
	return func(w walk, b []byte) {
		if w.has(b, size) {
			open(w, b[size:])
		}
	}
}

func (w walk) linkType(linkType LinkType, b []byte) {
	if open := linkLayer(linkType); open != nil {
		open(w, b)
		return
	}
	w.Obstacle = unknownLinkType(linkType)
	w.found(UnknownLinkType)
}

func (w walk) ethernet(b []byte) {
	if w.has(b, ethernetSize) {
		w.etherType(be16(b[12:]), b[ethernetSize:])
	}
}

func (w walk) cookedV1(b []byte) {
	const size = 16
	if w.has(b, size) {
		w.cooked(be16(b[2:]), be16(b[14:]), b[size:])
	}
}

func (w walk) cookedV2(b []byte) {
	const size = 20
	if w.has(b, size) {
		w.Link.Index = be32(b[4:])
		w.cooked(be16(b[8:]), be16(b), b[size:])
	}
}

func (w walk) cooked(deviceType, protocol uint16, b []byte) {
	const wifiMonitor = 803 // ARPHRD_IEEE80211_RADIOTAP
	if deviceType == wifiMonitor {
		w.radiotap(b)
	} else {
		w.etherType(protocol, b)
	}
}

func isVLANTag(etherType uint16) bool {
	return etherType == etherVLAN || etherType == etherQinQ || etherType == etherOlderQinQ
}

// addVLAN adds the VLAN of a tag to the link. It ends the walk if there is no room.
func (w *walk) addVLAN(tag uint16) bool {
	id, free := tag&vlanIDMask, slices.Index(w.Link.VLANs[:], 0)
	switch {
	case id == 0: // the tag only carries a priority
	case free < 0:
		w.blocked(tooManyTags)
		return false
	default:
		w.Link.VLANs[free] = id
	}
	return true
}

func (w walk) etherType(kind uint16, b []byte) {
	const tagSize = 4
	for ; isVLANTag(kind); kind, b = be16(b[2:]), b[tagSize:] {
		if !w.has(b, tagSize) || !w.addVLAN(be16(b)) {
			return
		}
	}
	switch {
	case kind == etherIPv6:
		w.ipv6(b)
	case kind == etherIPv4:
		w.ipv4(b)
	case kind == etherPPPoE:
		w.pppoe(b)
	case kind == etherMACsec:
		w.blocked(macsec)
	case kind <= etherMaxLength:
		w.llc(b)
	default:
		w.other(b, "EtherType %#04x", int(kind))
	}
}

// llc opens the header that carries an EtherType over Wi-Fi and IEEE 802.3 (RFC 1042).
func (w walk) llc(b []byte) {
	const size, snap = 8, "\xaa\xaa\x03\x00\x00"
	switch {
	case !w.has(b, size):
	case string(b[:len(snap)]) != snap || be16(b[6:]) <= etherMaxLength:
		w.other(b, "frames with the LLC address %#02x", int(b[0]))
	case w.descend():
		w.etherType(be16(b[6:]), b[size:])
	}
}

// pppoe opens a session's frame (RFC 2516 §6).
func (w walk) pppoe(b []byte) {
	const size = 6
	switch {
	case !w.has(b, size):
	case b[1] != 0: // a discovery code
		w.found(OtherProtocol)
	default:
		w.Link.Session = be16(b[2:])
		w.ppp(b[size:])
	}
}

// hdlc opens PPP with or without its address and control fields (RFC 1662 §3), and Cisco's framing.
func (w walk) hdlc(b []byte) {
	const allStations, ciscoUnicast, ciscoMulticast = 0xff, 0x0f, 0x8f
	switch {
	case !w.has(b, 4):
	case b[0] == allStations:
		w.ppp(b[2:])
	case b[0] == ciscoUnicast || b[0] == ciscoMulticast:
		w.etherType(be16(b[2:]), b[4:])
	default:
		w.ppp(b)
	}
}

// ppp starts at the protocol field.
func (w walk) ppp(b []byte) {
	const ipv4, multilink, encrypted, ipv6, compressed = 0x21, 0x3d, 0x53, 0x57, 0xfd
	if !w.has(b, 2) {
		return
	}
	protocol, payload := int(be16(b)), b[2:]
	if b[0]&1 != 0 { // the field is compressed (RFC 1661 §6.5)
		protocol, payload = int(b[0]), b[1:]
	}
	switch protocol {
	case ipv6:
		w.ipv6(payload)
	case ipv4:
		w.ipv4(payload)
	case multilink, encrypted, compressed:
		w.blocked(packedPPP)
	default:
		w.other(payload, "PPP protocol %#04x", protocol)
	}
}

func be16(b []byte) uint16 { return binary.BigEndian.Uint16(b) }
func be32(b []byte) uint32 { return binary.BigEndian.Uint32(b) }
func le16(b []byte) uint16 { return binary.LittleEndian.Uint16(b) }
func le32(b []byte) uint32 { return binary.LittleEndian.Uint32(b) }
