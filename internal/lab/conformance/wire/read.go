package wire

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

// Read decodes an IPv6 packet, and reports whether it holds a whole MLD message.
func Read(packet []byte) (Message, bool) {
	decoded := gopacket.NewPacket(packet, layers.LayerTypeIPv6, gopacket.DecodeOptions{Lazy: true})
	ip, isIP := decoded.Layer(layers.LayerTypeIPv6).(*layers.IPv6)
	icmp, isICMP := decoded.Layer(layers.LayerTypeICMPv6).(*layers.ICMPv6)
	if !isIP || !isICMP || !slices.Contains([]uint8{Query, ReportV1, Done, ReportV2}, icmp.TypeCode.Type()) {
		return Message{}, false
	}
	m := Message{
		Source: address(ip.SrcIP), Destination: address(ip.DstIP), HopLimit: ip.HopLimit,
		Type: icmp.TypeCode.Type(), Code: icmp.TypeCode.Code(), Length: 4 + len(icmp.Payload),
	}
	if ip.HopByHop != nil {
		m.RouterAlert = slices.ContainsFunc(ip.HopByHop.Options, func(o *layers.IPv6HopByHopOption) bool {
			return o.OptionType == optionRouterAlert && bytes.Equal(o.OptionData, []byte{0, 0})
		})
	}
	resummed := &layers.ICMPv6{TypeCode: icmp.TypeCode}
	err := resummed.SetNetworkLayerForChecksum(ip)
	if err == nil {
		_, err = serialize(resummed, gopacket.Payload(icmp.Payload))
	}
	m.BadChecksum = err != nil || resummed.Checksum != icmp.Checksum

	r := reader{rest: icmp.Payload}
	m.readBody(&r)
	m.Trailer = r.rest
	return m, !r.short
}

func (m *Message) readBody(r *reader) {
	m.ResponseCode = r.uint16()
	if m.Type == ReportV2 {
		for count := r.uint16(); count > 0 && !r.short; count-- {
			header, sources := r.take(2), r.uint16()
			m.Records = append(m.Records, Record{
				Type: header[0], Group: address(r.take(16)), Sources: r.addresses(sources), Aux: r.take(4 * int(header[1])),
			})
		}
		return
	}
	m.Reserved, m.Group = r.uint16(), address(r.take(16))
	if m.V2 = m.Type == Query && len(r.rest) >= 4; m.V2 {
		fields := r.take(2)
		m.Flags, m.Suppress, m.QRV, m.QQIC = fields[0]>>4, fields[0]&8 != 0, fields[0]&7, fields[1]
		m.Sources = r.addresses(r.uint16())
	}
}

// ReadData returns the number of a packet that Data made.
func ReadData(packet []byte) (number uint32, ok bool) {
	udp, isUDP := gopacket.NewPacket(packet, layers.LayerTypeIPv6, gopacket.Lazy).Layer(layers.LayerTypeUDP).(*layers.UDP)
	if !isUDP || udp.DstPort != dataPort || len(udp.Payload) != 4 {
		return 0, false
	}
	return binary.BigEndian.Uint32(udp.Payload), true
}

// reader yields zeros once it has run short.
type reader struct {
	rest  []byte
	short bool
}

func (r *reader) take(n int) []byte {
	if n == 0 {
		return nil
	}
	if len(r.rest) < n {
		r.rest, r.short = nil, true
		return make([]byte, n)
	}
	taken := r.rest[:n]
	r.rest = r.rest[n:]
	return taken
}

func (r *reader) uint16() uint16 { return binary.BigEndian.Uint16(r.take(2)) }

func (r *reader) addresses(count uint16) (addresses []netip.Addr) {
	for ; count > 0 && !r.short; count-- {
		addresses = append(addresses, address(r.take(16)))
	}
	return addresses
}

func address(b []byte) netip.Addr {
	a, _ := netip.AddrFromSlice(b)
	return a
}
