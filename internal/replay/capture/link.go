package capture

import (
	"encoding/binary"
	"fmt"
)

// Link tells apart the links of one capture. Fields that do not apply are zero.
type Link struct {
	Device  string    // the interface that was captured on
	Index   uint32    // the kernel's interface index, from a cooked v2 header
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
	Ethernet LinkType = 1
	PPPoE    LinkType = 51
	RawIP    LinkType = 101
	CookedV1 LinkType = 113
	RawIPv6  LinkType = 229
	CookedV2 LinkType = 276
)

// EtherTypes.
const (
	etherVLAN  = 0x8100
	etherIPv6  = 0x86dd
	etherPPPoE = 0x8864 // its session stage
	etherQinQ  = 0x88a8
)

// UnsupportedError says that frames of a link type cannot be read.
func UnsupportedError(linkType LinkType) error {
	return fmt.Errorf("link type %d is not supported: capture on Ethernet, on a raw IP interface, or with -i any", linkType)
}

// linkLayers holds functions that find the IPv6 packet in a frame, and add to
// the link what the headers say of it.
var linkLayers = map[LinkType]func(frame []byte, link *Link) ([]byte, Content){
	Ethernet: unwrapEthernet,
	CookedV1: unwrapCookedV1,
	CookedV2: unwrapCookedV2,
	PPPoE:    unwrapPPPoE,
	RawIP:    unwrapRaw,
	RawIPv6:  unwrapRaw,
	12:       unwrapRaw, // raw IP, as older writers number it
	14:       unwrapRaw,
}

func unwrapEthernet(frame []byte, link *Link) ([]byte, Content) {
	const size = 14
	if len(frame) < size {
		return nil, PartialHeader
	}
	return unwrapEtherType(frame[12:], frame[size:], link)
}

func unwrapCookedV1(frame []byte, link *Link) ([]byte, Content) {
	const size = 16
	if len(frame) < size {
		return nil, PartialHeader
	}
	return unwrapEtherType(frame[14:], frame[size:], link)
}

func unwrapCookedV2(frame []byte, link *Link) ([]byte, Content) {
	const size = 20
	if len(frame) < size {
		return nil, PartialHeader
	}
	link.Index = binary.BigEndian.Uint32(frame[4:])
	return unwrapEtherType(frame, frame[size:], link)
}

// unwrapEtherType takes the EtherType at the start of field, and what it labels.
func unwrapEtherType(field, payload []byte, link *Link) ([]byte, Content) {
	const tagSize, olderQinQ = 4, 0x9100
	for tags := 0; ; field, payload = payload[2:], payload[tagSize:] {
		switch binary.BigEndian.Uint16(field) {
		case etherIPv6:
			return payload, IPv6
		case etherPPPoE:
			return unwrapPPPoE(payload, link)
		case etherVLAN, etherQinQ, olderQinQ:
		default:
			return nil, OtherProtocol
		}
		if len(payload) < tagSize {
			return nil, PartialHeader
		}
		switch id := binary.BigEndian.Uint16(payload) & 0x0fff; {
		case id == 0: // the tag only carries a priority
		case tags == len(link.VLANs):
			return nil, OtherProtocol
		default:
			link.VLANs[tags] = id
			tags++
		}
	}
}

// unwrapPPPoE takes a session's frame (RFC 2516 §6).
func unwrapPPPoE(frame []byte, link *Link) ([]byte, Content) {
	const size, protocolIPv6 = 6, 0x57
	if len(frame) < size+2 {
		return nil, PartialHeader
	}
	link.Session = binary.BigEndian.Uint16(frame[2:])
	switch ppp := frame[size:]; {
	case frame[1] != 0: // a discovery code
		return nil, OtherProtocol
	case ppp[0] == 0 && ppp[1] == protocolIPv6:
		return ppp[2:], IPv6
	case ppp[0] == protocolIPv6: // a compressed protocol field (RFC 1661 §6.5)
		return ppp[1:], IPv6
	default:
		return nil, OtherProtocol
	}
}

func unwrapRaw(frame []byte, _ *Link) ([]byte, Content) {
	switch {
	case len(frame) == 0:
		return nil, PartialHeader
	case frame[0]>>4 == 6:
		return frame, IPv6
	default:
		return nil, OtherProtocol
	}
}
