package capture

import (
	"cmp"
	"iter"
)

// nflog opens a packet that the firewall logged: a header, then netlink attributes.
func (w walk) nflog(b []byte) {
	const (
		size, familyIPv4, familyIPv6                                = 4, 2, 10
		packetHeader, inDevice, outDevice, payload, vlan, vlanField = 1, 4, 5, 9, 20, 2 // NFULA_*
	)
	if !w.has(b, size+4) {
		return
	}
	// Attributes are in the byte order of the machine that logged. The first has a small type.
	read16 := le16
	if b[size+2] == 0 {
		read16 = be16
	}
	var (
		in, out        uint32
		etherType, tag uint16
		packet         []byte
	)
	for kind, value := range attributes(b[size:], read16) {
		switch {
		case kind == payload:
			packet = value
		case len(value) < 4:
		case kind == packetHeader:
			etherType = be16(value)
		case kind == inDevice:
			in = be32(value)
		case kind == outDevice:
			out = be32(value)
		case kind == vlan:
			for kind, value := range attributes(value, read16) {
				if kind == vlanField && len(value) == 2 {
					tag = be16(value)
				}
			}
		}
	}
	w.Link.Index = cmp.Or(in, out)
	switch {
	case !w.has(packet, 1) || !w.addVLAN(tag):
	case b[0] == familyIPv4, b[0] == familyIPv6, etherType == 0:
		w.ip(packet)
	default: // the bridge and netdev families log every protocol
		w.etherType(etherType, packet)
	}
}

// attributes yields the types and values of netlink attributes. The last value may be cut.
func attributes(b []byte, read16 func([]byte) uint16) iter.Seq2[uint16, []byte] {
	const headerSize, typeMask = 4, 0x3fff
	return func(yield func(uint16, []byte) bool) {
		for len(b) >= headerSize {
			size := int(read16(b))
			if size < headerSize || !yield(read16(b[2:])&typeMask, b[headerSize:min(size, len(b))]) {
				return
			}
			b = b[min(alignUp(size, 4), len(b)):]
		}
	}
}

func alignUp(n, to int) int { return (n + to - 1) / to * to }
