package capture

import "net/netip"

// IP protocol numbers.
const (
	protocolHopByHop    = 0
	protocolICMP        = 1
	protocolIGMP        = 2
	protocolIPv4        = 4
	protocolUDP         = 17
	protocolIPv6        = 41
	protocolRouting     = 43
	protocolFragment    = 44
	protocolGRE         = 47
	protocolESP         = 50
	protocolAH          = 51
	protocolICMPv6      = 58
	protocolDestination = 60
)

const ipv4Size, ipv6Size, udpSize = 20, 40, 8

// A datagram is the payload of an IP packet of either version.
type datagram struct {
	protocol byte
	payload  []byte
	fragment bool
	later    bool // it is a fragment other than the first, and so has no header
}

func (w walk) ip(b []byte) {
	switch {
	case !w.has(b, 1):
	case b[0]>>4 == 6:
		w.ipv6(b)
	case b[0]>>4 == 4:
		w.ipv4(b)
	default:
		w.found(OtherProtocol)
	}
}

func (w walk) ipv4(b []byte) {
	const moreFragments, offsetMask = 0x2000, 0x1fff
	if !w.has(b, ipv4Size) {
		return
	}
	size := int(b[0]&0x0f) * 4
	if b[0]>>4 != 4 || size < ipv4Size {
		w.found(OtherProtocol)
		return
	}
	if !w.has(b, size) {
		return
	}
	w.from, w.to = netip.AddrFrom4([4]byte(b[12:])), netip.AddrFrom4([4]byte(b[16:]))
	d := datagram{
		protocol: b[9], payload: upTo(b[size:], int(be16(b[2:]))-size),
		fragment: be16(b[6:])&(moreFragments|offsetMask) != 0, later: be16(b[6:])&offsetMask != 0,
	}
	switch {
	case d.protocol == protocolIGMP:
		w.found(IGMP)
	case !w.openDatagram(d):
		w.found(IPv4)
	}
}

// ipv6 ends the walk with the packet, unless that is a tunnel's. Its faults are for the MLD parser to name.
func (w walk) ipv6(b []byte) {
	if len(b) >= ipv6Size && b[0]>>4 == 6 {
		w.from, w.to = netip.AddrFrom16([16]byte(b[8:])), netip.AddrFrom16([16]byte(b[24:]))
		payload := upTo(b[ipv6Size:], int(be16(b[4:])))
		d := skipExtensions(datagram{protocol: b[6], payload: payload})
		if w.openDatagram(d) {
			return
		}
		if d.protocol == protocolICMPv6 && w.repeatsOnAir(b[:ipv6Size+len(payload)]) {
			w.found(Repeat)
			return
		}
	}
	w.Packet = b
	w.found(IPv6)
}

// upTo drops the padding and checksums that follow a payload. Senders that leave
// segmentation to their hardware state no length.
func upTo(b []byte, length int) []byte {
	if length > 0 && length < len(b) {
		return b[:length]
	}
	return b
}

// skipExtensions goes past the extension headers that are whole (RFC 8200 §4).
func skipExtensions(d datagram) datagram {
	const unit, moreFragments, offsetMask = 8, 0x0001, 0xfff8
	for len(d.payload) >= unit && !d.later {
		size := unit
		switch d.protocol {
		case protocolHopByHop, protocolRouting, protocolDestination:
			size += int(d.payload[1]) * unit
		case protocolAH:
			size += int(d.payload[1]) * 4 // RFC 4302 §2.2
		case protocolFragment:
			field := be16(d.payload[2:])
			d.fragment, d.later = d.fragment || field&(moreFragments|offsetMask) != 0, field&offsetMask != 0
		default:
			return d
		}
		if size > len(d.payload) {
			break
		}
		d.protocol, d.payload = d.payload[0], d.payload[size:]
	}
	return d
}

// openDatagram takes the walk into a tunnel. It returns false if the datagram is not a tunnel's.
func (w walk) openDatagram(d datagram) bool {
	var open func(walk, []byte)
	switch d.protocol {
	case protocolICMP, protocolICMPv6: // an error may quote MLD, but does not carry it
		return false
	case protocolGRE:
		open = walk.gre
	case protocolIPv4, protocolIPv6:
		open = walk.ipInIP
	case protocolESP:
		w.blocked(esp)
		return true
	case protocolUDP:
		if !d.later {
			return w.openUDP(d)
		}
	}
	switch {
	case open != nil && d.fragment:
		w.blocked(fragments)
	case open != nil:
		open(w, d.payload)
	case showsMLD(d.payload):
		w.blocked(hiddenMLD("IP protocol %d", int(d.protocol)))
	default:
		return false
	}
	return true
}

func (w walk) openUDP(d datagram) bool {
	if !w.has(d.payload, udpSize) {
		return true
	}
	from, to, length := be16(d.payload), be16(d.payload[2:]), int(be16(d.payload[4:]))-udpSize
	payload := upTo(d.payload[udpSize:], length)
	open := udpTunnel(to, payload)
	switch vpn, isVPN := udpVPN(from, to, length, payload); {
	case open != nil && d.fragment:
		w.blocked(fragments)
	case open != nil:
		open(w, payload)
	case isVPN:
		w.blocked(vpn)
	case showsMLD(payload):
		w.blocked(hiddenMLD("UDP to port %d", int(to)))
	default:
		return false
	}
	return true
}

// udpVPN recognises the data packets of encrypted tunnels. The payload, b, had a length before any cut.
func udpVPN(from, to uint16, length int, b []byte) (_ Obstacle, ok bool) {
	const (
		portOpenVPN, portESP, portWireGuard             = 1194, 4500, 51820
		wireGuardData, wireGuardMinimum, wireGuardBlock = 4, 32, 16
	)
	uses := func(port uint16) bool { return from == port || to == port }
	switch {
	case len(b) < 4:
		return Obstacle{}, false
	case le32(b) == wireGuardData && (uses(portWireGuard) || length >= wireGuardMinimum && length%wireGuardBlock == 0):
		return wireGuard, true
	case uses(portESP) && be32(b) != 0: // zero marks IKE (RFC 3948 §2.2)
		return esp, true
	default:
		return openVPN, uses(portOpenVPN)
	}
}
