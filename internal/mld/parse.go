package mld

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/mld-agent/mld-agent/internal/mld/discard"
)

// Checks holds the settings of an interface that bear on parsing.
type Checks struct {
	// Version V1 reads every query as RFC 2710 does, and refuses MLDv2 reports.
	Version Version
	// AllowNoRouterAlert accepts packets that lack the Router Alert option.
	AllowNoRouterAlert bool
	// AnyQuerier accepts queries from :: and from addresses that are not link-local.
	AnyQuerier bool
}

// Parser parses packets into buffers that it reuses, so that parsing allocates
// nothing once they have grown. The zero Parser is ready for use.
type Parser struct {
	packet  Packet
	records []Record
	sources []netip.Addr
}

// Parse validates and decodes a whole IPv6 packet. The result is valid until
// the next call. Of a discarded packet, only the addresses are meaningful.
func (p *Parser) Parse(packet []byte, checks Checks) (*Packet, discard.Reason) {
	p.packet, p.records, p.sources = Packet{}, p.records[:0], p.sources[:0]
	e, reason := unwrap(packet)
	if reason == discard.NotMLD {
		return &p.packet, reason
	}
	p.packet.Source, p.packet.Destination = addressAt(e.addresses), addressAt(e.addresses[addressSize:])
	if reason == discard.None {
		reason = checkEnvelope(e, p.packet.Source, checks)
	}
	if reason == discard.None {
		reason = p.parseMessage(e.icmp, checks.Version)
	}
	return &p.packet, reason
}

// HoldsQuery reports whether an IPv6 packet is meant as a query, valid or not.
func HoldsQuery(packet []byte) bool {
	e, reason := unwrap(packet)
	return reason != discard.NotMLD && e.icmp[0] == ICMPQuery
}

// checkEnvelope applies RFC 3810 §5.1.14, §5.2.13, §7.4 and §7.6.
func checkEnvelope(e envelope, source netip.Addr, checks Checks) discard.Reason {
	anySource := checks.AnyQuerier && e.icmp[0] == ICMPQuery
	switch {
	case checksum(e.addresses, e.icmp) != 0:
		return discard.BadChecksum
	case source.IsUnspecified() && !anySource:
		return discard.UnspecifiedSource
	case !IsLinkLocal(source) && !anySource:
		return discard.SourceNotLinkLocal
	case e.hopLimit != 1:
		return discard.BadHopLimit
	case !e.routerAlert && !checks.AllowNoRouterAlert:
		return discard.NoRouterAlert
	default:
		return discard.None
	}
}

func (p *Parser) parseMessage(b []byte, version Version) discard.Reason {
	m := &p.packet.Message
	if b[0] == ICMPReportV2 {
		if version == V1 {
			return discard.WrongVersion
		}
		return p.parseReportV2(b)
	}
	if b[0] == ICMPSolicitation {
		return p.parseSolicitation(b)
	}
	if len(b) < v1Size {
		return discard.Truncated
	}
	if group := addressAt(b[8:]); IsGroup(group) {
		m.Group = group
	} else if b[0] != ICMPQuery || !group.IsUnspecified() {
		return discard.BadGroup
	}
	switch b[0] {
	case ICMPReportV1:
		m.Type = ReportV1
	case ICMPDone:
		m.Type = Done
	default:
		return p.parseQuery(b, version)
	}
	return discard.None
}

// parseSolicitation applies RFC 4286 §4.4.
func (p *Parser) parseSolicitation(b []byte) discard.Reason {
	const size = 4
	switch {
	case len(b) < size:
		return discard.Truncated
	case p.packet.Destination != AllRouters:
		return discard.NotMLD
	}
	p.packet.Type = Solicitation
	return discard.None
}

// parseQuery tells the versions apart by length (RFC 3810 §8.1).
func (p *Parser) parseQuery(b []byte, version Version) discard.Reason {
	m := &p.packet.Message
	responseCode := binary.BigEndian.Uint16(b[4:])
	if len(b) == v1Size || version == V1 {
		// RFC 2710 §3.7 ignores all past 24 octets. The type still shows an
		// MLDv2 querier, which earns a warning (RFC 3810 §8.3.1).
		m.Type, m.MaxResponseDelay = QueryV1, time.Duration(responseCode)*time.Millisecond
		if len(b) >= queryV2HeaderSize {
			m.Type = QueryV2
		}
		return discard.None
	}
	if len(b) < queryV2HeaderSize {
		return discard.BadQueryLength
	}
	count := int(binary.BigEndian.Uint16(b[26:]))
	if len(b) < queryV2HeaderSize+count*addressSize {
		return discard.Truncated
	}
	if count > 0 && !m.Group.IsValid() {
		return discard.BadGroup
	}
	m.Type = QueryV2
	m.MaxResponseDelay = decodeMaxResponse(responseCode)
	m.Suppress = b[24]&suppressFlag != 0
	m.Robustness = int(b[24] & maxQRV)
	m.QueryInterval = decodeQueryInterval(b[25])
	m.Sources = p.parseSources(b[queryV2HeaderSize:], count)
	return discard.None
}

// parseReportV2 yields all records or none. It passes over auxiliary data and
// trailing octets (RFC 3810 §5.2.10, §5.2.11).
func (p *Parser) parseReportV2(b []byte) discard.Reason {
	if len(b) < reportV2HeaderSize {
		return discard.Truncated
	}
	count := binary.BigEndian.Uint16(b[6:])
	b = b[reportV2HeaderSize:]
	for range count {
		if len(b) < recordHeaderSize {
			return discard.Truncated
		}
		sources := int(binary.BigEndian.Uint16(b[2:]))
		size := recordHeaderSize + sources*addressSize + int(b[1])*4
		if len(b) < size {
			return discard.Truncated
		}
		p.records = append(p.records, Record{
			Type:    RecordType(b[0]),
			Group:   addressAt(b[4:]),
			Sources: p.parseSources(b[recordHeaderSize:], sources),
		})
		b = b[size:]
	}
	p.packet.Type, p.packet.Records = ReportV2, p.records
	return discard.None
}

func (p *Parser) parseSources(b []byte, count int) []netip.Addr {
	if count == 0 {
		return nil
	}
	start := len(p.sources)
	for i := range count {
		p.sources = append(p.sources, addressAt(b[i*addressSize:]))
	}
	return p.sources[start:len(p.sources):len(p.sources)]
}

func addressAt(b []byte) netip.Addr { return netip.AddrFrom16([addressSize]byte(b)) }

// Check says why a record must be skipped, if it must. The other records of
// its report stay valid (RFC 3810 §5.2.12).
func (r *Record) Check() discard.Reason {
	switch {
	case !r.Type.IsKnown():
		return discard.UnknownRecordType
	case !IsGroup(r.Group):
		return discard.NotMulticast
	case !IsReportable(r.Group):
		return discard.UnreportableGroup
	}
	for _, source := range r.Sources {
		if !IsSource(source) {
			return discard.BadSource
		}
	}
	return discard.None
}
