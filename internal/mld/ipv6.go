package mld

import (
	"encoding/binary"

	"github.com/mld-agent/mld-agent/internal/mld/discard"
)

// IPv6 next-header values and option types (RFC 8200, RFC 2711).
const (
	protocolHopByHop           = 0
	protocolFragment           = 44
	protocolICMPv6             = 58
	protocolDestinationOptions = 60

	optionPad1        = 0
	optionPadN        = 1
	optionRouterAlert = 5
)

// envelope is what MLD needs of an IPv6 packet.
type envelope struct {
	addresses   []byte // source, then destination
	hopLimit    byte
	routerAlert bool
	icmp        []byte
}

// unwrap walks the headers of an IPv6 packet down to an MLD message. Faults in
// the headers count only once the packet has turned out to be MLD.
func unwrap(packet []byte) (envelope, discard.Reason) {
	if len(packet) < ipv6HeaderSize || packet[0]>>4 != 6 {
		return envelope{}, discard.NotMLD
	}
	e := envelope{addresses: packet[8:ipv6HeaderSize], hopLimit: packet[7]}
	fault := discard.None
	payload := packet[ipv6HeaderSize:]
	if length := int(binary.BigEndian.Uint16(packet[4:])); length <= len(payload) {
		payload = payload[:length] // the rest is link-layer padding
	} else {
		fault = discard.Truncated
	}

	next := packet[6]
	for first := true; next != protocolICMPv6; first = false {
		size := extensionSize(next, payload)
		if size == 0 {
			return envelope{}, discard.NotMLD
		}
		if next == protocolFragment {
			fault = discard.Fragmented
		} else {
			alert, ok := scanOptions(payload[2:size])
			if !ok || next == protocolHopByHop && !first {
				fault = discard.BadHeader
			}
			e.routerAlert = e.routerAlert || alert && next == protocolHopByHop
		}
		next, payload = payload[0], payload[size:]
	}
	if len(payload) == 0 || !isMLD(payload[0]) {
		return envelope{}, discard.NotMLD
	}
	e.icmp = payload
	return e, fault
}

// isMLD counts in the one discovery message that a router acts on.
func isMLD(icmpType byte) bool {
	return icmpType >= ICMPQuery && icmpType <= ICMPDone || icmpType == ICMPReportV2 || icmpType == ICMPSolicitation
}

// extensionSize returns the size of the extension header at the start of b, or
// zero if no MLD header can be found behind it.
func extensionSize(protocol byte, b []byte) int {
	const unit = 8
	if len(b) < unit {
		return 0
	}
	switch protocol {
	case protocolHopByHop, protocolDestinationOptions:
		if size := (int(b[1]) + 1) * unit; size <= len(b) {
			return size
		}
	case protocolFragment:
		if offset := binary.BigEndian.Uint16(b[2:]) >> 3; offset == 0 {
			return unit
		}
	}
	return 0
}

// scanOptions looks for MLD's Router Alert at any position, since some hosts
// put padding first. It fails on a malformed option, and on an unknown one
// whose type demands that the packet be discarded (RFC 8200 §4.2).
func scanOptions(options []byte) (routerAlert, ok bool) {
	for len(options) > 0 {
		kind := options[0]
		if kind == optionPad1 {
			options = options[1:]
			continue
		}
		if len(options) < 2 || len(options) < 2+int(options[1]) || kind>>6 != 0 {
			return false, false
		}
		value := options[2 : 2+int(options[1])]
		if kind == optionRouterAlert && len(value) == 2 && binary.BigEndian.Uint16(value) == 0 {
			routerAlert = true
		}
		options = options[2+len(value):]
	}
	return routerAlert, true
}

// checksum returns the ICMPv6 checksum (RFC 4443 §2.3) of a message whose
// checksum field is zero, and zero for a message whose field is right.
func checksum(addresses, icmp []byte) uint16 {
	sum := uint64(len(icmp)) + protocolICMPv6 + sumWords(addresses) + sumWords(icmp)
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}

// sumWords adds 32 bits at a time, which folds to the same sum (RFC 1071 §2).
func sumWords(b []byte) (sum uint64) {
	for ; len(b) >= 4; b = b[4:] {
		sum += uint64(binary.BigEndian.Uint32(b))
	}
	var tail [4]byte
	copy(tail[:], b)
	return sum + uint64(binary.BigEndian.Uint32(tail[:]))
}
