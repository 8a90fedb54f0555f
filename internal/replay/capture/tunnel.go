package capture

import "fmt"

// tunnel enters a link that IP carries.
func (w *walk) tunnel(suffix string) bool {
	w.Tunnelled = true
	return w.enter(suffix)
}

// ends names a point-to-point tunnel alike in both directions.
func (w *walk) ends() string {
	switch {
	case w.to.IsMulticast(): // all that send to the group share the tunnel
		return fmt.Sprintf("[%v]", w.to)
	case w.to.Less(w.from):
		return fmt.Sprintf("[%v,%v]", w.to, w.from)
	default:
		return fmt.Sprintf("[%v,%v]", w.from, w.to)
	}
}

func (w walk) ipInIP(b []byte) {
	if w.tunnel("ip" + w.ends()) {
		w.ip(b)
	}
}

// carried opens a payload that a tunnel labels with an EtherType.
func (w walk) carried(tunnel string, kind uint16, b []byte) {
	switch {
	case kind == etherBridged:
		w.ethernet(b)
	case kind == etherIPv6, kind == etherIPv4, isVLANTag(kind):
		w.etherType(kind, b)
	default:
		w.blocked(unknownVariant(tunnel+" protocol %#04x", int(kind)))
	}
}

// gre follows RFC 2784 and RFC 2890, and RFC 2637 §4.1 for the version 1 of PPTP.
func (w walk) gre(b []byte) {
	const (
		hasChecksum, hasRouting, hasKey, hasSequence, hasAck, versionMask = 0x8000, 0x4000, 0x2000, 0x1000, 0x0080, 0x0007
		keepalive, ppp, erspan, erspanIII                                 = 0, 0x880b, 0x88be, 0x22eb
	)
	if !w.has(b, 4) {
		return
	}
	flags, kind := be16(b), be16(b[2:])
	version := flags & versionMask
	if version > 1 || flags&hasRouting != 0 {
		w.blocked(unknownVariant("GRE with the flags %#04x", int(flags)))
		return
	}
	sizeOf := func(field uint16) int { return 4 * int(min(flags&field, 1)) }
	keyAt := 4 + sizeOf(hasChecksum)
	size := keyAt + sizeOf(hasKey) + sizeOf(hasSequence) + sizeOf(hasAck)*int(version)
	if !w.has(b, size) {
		return
	}
	name := "gre"
	if flags&hasKey != 0 && version == 0 { // PPTP's key differs with the direction
		name += fmt.Sprint(be32(b[keyAt:]))
	}
	switch b = b[size:]; {
	case kind == keepalive, kind == ppp && len(b) == 0:
		w.found(OtherProtocol)
	case kind == erspanIII, kind == erspan && flags&hasSequence != 0:
		w.erspan(b)
	case kind == erspan: // type I has no sequence number, and no header of its own
		if w.tunnel(fmt.Sprintf("erspan[%v]", w.from)) {
			w.ethernet(b)
		}
	case !w.tunnel(name + w.ends()):
	case kind == ppp:
		w.hdlc(b)
	default:
		w.carried("GRE", kind, b)
	}
}

// erspan opens types II and III (draft-foschiano-erspan).
func (w walk) erspan(b []byte) {
	const (
		typeII, typeIII         = 1, 2 // as the version field numbers them
		truncated, sessionMask  = 0x0400, 0x03ff
		ethernetFrame, ipPacket = 0, 2
	)
	size, frameType := 8, ethernetFrame
	if !w.has(b, size) {
		return
	}
	switch version := int(b[0] >> 4); version {
	case typeII:
	case typeIII:
		if size = 12; !w.has(b, size) {
			return
		}
		frameType = int(b[10] >> 2 & 0x1f)
		size += 8 * int(b[11]&1) // the platform's own subheader
	default:
		w.blocked(unknownVariant("ERSPAN version %d", version))
		return
	}
	// Each switch numbers its own sessions.
	if !w.has(b, size) || !w.tunnel(fmt.Sprintf("erspan%d[%v]", be16(b[2:])&sessionMask, w.from)) {
		return
	}
	w.CutByMirror = be16(b[2:])&truncated != 0
	// The header states the VLAN, whether or not the frame has kept its tag.
	vlan, inner := be16(b)&vlanIDMask, b[size:]
	tagKept := frameType == ethernetFrame && len(inner) >= ethernetSize+2 && isVLANTag(be16(inner[12:])) && be16(inner[ethernetSize:])&vlanIDMask == vlan
	if !tagKept {
		w.Link.VLANs[0] = vlan
	}
	switch frameType {
	case ethernetFrame:
		w.ethernet(inner)
	case ipPacket:
		w.ip(inner)
	default:
		w.blocked(unknownVariant("ERSPAN frame type %d", frameType))
	}
}

// udpTunnel returns the method that opens a datagram to a port, or nil. Any client may
// happen to use such a port, so the payload must also start as the tunnel's does.
func udpTunnel(port uint16, b []byte) func(walk, []byte) {
	const (
		portGRE, portVXLAN, portVXLANGPE, portGeneve, portLinuxVXLAN, portTZSP = 4754, 4789, 4790, 6081, 8472, 37008
		vxlanHasVNI, tzspVersion, tzspLastType                                 = 0x08, 1, 5
	)
	cut := len(b) < 2
	switch {
	case (port == portVXLAN || port == portLinuxVXLAN || port == portVXLANGPE) && (cut || b[0]&vxlanHasVNI != 0):
		return walk.vxlan
	case port == portGeneve && (cut || b[0]>>6 == 0):
		return walk.geneve
	case port == portTZSP && (cut || b[0] == tzspVersion && b[1] <= tzspLastType):
		return walk.tzsp
	case port == portGRE: // RFC 8086
		return walk.gre
	default:
		return nil
	}
}

// vxlan follows RFC 7348 §5. Many ends share a VNI, so their addresses do not name the link.
func (w walk) vxlan(b []byte) {
	const size, hasProtocol, ipv4, ipv6, ethernet = 8, 0x04, 1, 2, 3 // of the Generic Protocol Extension
	switch {
	case !w.has(b, size) || !w.tunnel(fmt.Sprint("vxlan", be32(b[4:])>>8)):
	case b[0]&hasProtocol == 0, b[3] == ethernet:
		w.ethernet(b[size:])
	case b[3] == ipv4, b[3] == ipv6:
		w.ip(b[size:])
	default:
		w.blocked(unknownVariant("VXLAN-GPE protocol %d", int(b[3])))
	}
}

// geneve follows RFC 8926 §3.
func (w walk) geneve(b []byte) {
	const fixedSize = 8
	if !w.has(b, fixedSize) {
		return
	}
	size := fixedSize + 4*int(b[0]&0x3f)
	if w.has(b, size) && w.tunnel(fmt.Sprint("geneve", be32(b[4:])>>8)) {
		w.carried("Geneve", be16(b[2:]), b[size:])
	}
}

// tzsp opens the stream of a remote sniffer: a header, tagged fields, and a frame.
func (w walk) tzsp(b []byte) {
	const (
		size, lastFrameType        = 4, 1 // the later types are keepalives and the like
		tagPadding, tagEnd         = 0, 1
		ethernet, wifi, prism, avs = 1, 18, 119, 127
	)
	if !w.has(b, size) {
		return
	}
	if b[1] > lastFrameType {
		w.found(OtherProtocol)
		return
	}
	end := size
	for end < len(b) && b[end] != tagEnd {
		if b[end] != tagPadding && end+1 < len(b) {
			end += 1 + int(b[end+1])
		}
		end++
	}
	if !w.has(b, end+1) || !w.tunnel(fmt.Sprintf("tzsp[%v]", w.from)) {
		return
	}
	switch kind, frame := be16(b[2:]), b[end+1:]; kind {
	case ethernet:
		w.ethernet(frame)
	case wifi:
		w.wifi(frame)
	case prism, avs:
		w.prism(frame)
	default:
		w.blocked(unknownVariant("TZSP encapsulation %d", int(kind)))
	}
}
