package mld

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"
)

const suppressFlag = 0x08

// routerAlertHeader is the Hop-by-Hop header of every MLD packet: Router Alert
// with the value for MLD (RFC 2711), and padding.
var routerAlertHeader = [8]byte{protocolICMPv6, 0, optionRouterAlert, 2, 0, 0, optionPadN, 0}

// RouterAlertHeader returns the Hop-by-Hop header that MLD packets must carry.
func RouterAlertHeader() []byte { return slices.Clone(routerAlertHeader[:]) }

// Target returns the address that m is sent to (RFC 2710 §8, RFC 3810 §5.1.15
// and §5.2.14).
func (m *Message) Target() netip.Addr {
	switch {
	case m.Type == ReportV2:
		return AllMLDv2Routers
	case m.Type == Done, m.Type == Solicitation:
		return AllRouters
	case m.Type == Advertisement, m.Type == Termination:
		return AllSnoopers
	case m.Group.IsValid():
		return m.Group
	default:
		return AllNodes
	}
}

// Append appends m to b as an ICMPv6 message. It leaves the checksum zero, for
// the kernel to fill in.
func (m *Message) Append(b []byte) []byte {
	switch m.Type {
	case QueryV1:
		delay := min(m.MaxResponseDelay, MaxResponseDelayV1)
		return appendV1(b, ICMPQuery, uint16(delay.Milliseconds()), m.Group)
	case QueryV2:
		return m.appendQueryV2(b)
	case ReportV1:
		return appendV1(b, ICMPReportV1, 0, m.Group)
	case Done:
		return appendV1(b, ICMPDone, 0, m.Group)
	case Advertisement:
		b = append(b, ICMPAdvertisement, byte(m.AdvertisementInterval/time.Second), 0, 0)
		b = binary.BigEndian.AppendUint16(b, uint16(m.QueryInterval/time.Second))
		return binary.BigEndian.AppendUint16(b, uint16(m.Robustness))
	case Solicitation:
		return append(b, ICMPSolicitation, 0, 0, 0)
	case Termination:
		return append(b, ICMPTermination, 0, 0, 0)
	default:
		return m.appendReportV2(b)
	}
}

// Packet returns m as a whole IPv6 packet from source.
func (m *Message) Packet(source netip.Addr) []byte {
	b := AppendPacket(nil, source, m.Target(), m.Append(nil))
	icmp := b[ipv6HeaderSize+len(routerAlertHeader):]
	binary.BigEndian.PutUint16(icmp[2:], checksum(b[8:ipv6HeaderSize], icmp))
	return b
}

// AppendPacket appends an ICMPv6 message to b, behind the IPv6 headers that MLD requires.
func AppendPacket(b []byte, source, destination netip.Addr, icmp []byte) []byte {
	b = append(b, 6<<4, 0, 0, 0)
	b = binary.BigEndian.AppendUint16(b, uint16(len(routerAlertHeader)+len(icmp)))
	b = append(b, protocolHopByHop, 1)
	b = appendAddresses(b, source, destination)
	b = append(b, routerAlertHeader[:]...)
	return append(b, icmp...)
}

func appendV1(b []byte, icmpType byte, responseCode uint16, group netip.Addr) []byte {
	b = append(b, icmpType, 0, 0, 0)
	b = binary.BigEndian.AppendUint16(b, responseCode)
	b = append(b, 0, 0)
	return appendAddresses(b, group)
}

func (m *Message) appendQueryV2(b []byte) []byte {
	var flags byte
	if m.Robustness <= maxQRV {
		flags = byte(m.Robustness)
	}
	if m.Suppress {
		flags |= suppressFlag
	}
	b = appendV1(b, ICMPQuery, encodeMaxResponse(m.MaxResponseDelay), m.Group)
	b = append(b, flags, encodeQueryInterval(m.QueryInterval))
	b = binary.BigEndian.AppendUint16(b, uint16(len(m.Sources)))
	return appendAddresses(b, m.Sources...)
}

func (m *Message) appendReportV2(b []byte) []byte {
	b = append(b, ICMPReportV2, 0, 0, 0, 0, 0)
	b = binary.BigEndian.AppendUint16(b, uint16(len(m.Records)))
	for _, record := range m.Records {
		b = append(b, byte(record.Type), 0)
		b = binary.BigEndian.AppendUint16(b, uint16(len(record.Sources)))
		b = appendAddresses(b, record.Group)
		b = appendAddresses(b, record.Sources...)
	}
	return b
}

// appendAddresses writes the zero Addr as ::.
func appendAddresses(b []byte, addresses ...netip.Addr) []byte {
	for _, address := range addresses {
		octets := address.As16()
		b = append(b, octets[:]...)
	}
	return b
}
