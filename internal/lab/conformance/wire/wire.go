// Package wire builds and reads the tester's packets. It shares no code with the
// agent, so that one mistake cannot hide on both sides.
package wire

import (
	"fmt"
	"net/netip"
	"strings"
	"time"
)

// The ICMPv6 types of MLD.
const (
	Query    = 130
	ReportV1 = 131
	Done     = 132
	ReportV2 = 143
)

// The record types (RFC 3810 §5.2.12).
const (
	IsIn = iota + 1
	IsEx
	ToIn
	ToEx
	Allow
	Block
)

// Record is a Multicast Address Record.
type Record struct {
	Type    uint8
	Group   netip.Addr
	Sources []netip.Addr
	Aux     []byte // a multiple of 4 octets
}

// Message is an MLD message in its IPv6 packet, field by field as on the wire.
// The constructors give valid ones, which a case may then spoil.
type Message struct {
	Source, Destination netip.Addr
	HopLimit            uint8
	RouterAlert         bool
	BadChecksum         bool

	Type, Code   uint8
	ResponseCode uint16 // in an MLDv2 report, its reserved field
	Reserved     uint16
	Group        netip.Addr // :: in a General Query

	// V2 gives a query the fields below.
	V2       bool
	Flags    uint8 // the four reserved bits
	Suppress bool
	QRV      uint8
	QQIC     uint8
	Sources  []netip.Addr

	Records []Record

	Trailer []byte // octets past the last field
	// Length is the size of a message that was read. In one to be built, it cuts
	// the message short, unless it is zero.
	Length int
}

// Well-known destinations.
var (
	AllNodes     = netip.MustParseAddr("ff02::1")
	AllRouters   = netip.MustParseAddr("ff02::2")
	AllV2Routers = netip.MustParseAddr("ff02::16")
	// General is the group of a General Query.
	General = netip.IPv6Unspecified()
)

func message(icmpType uint8, from, to, group netip.Addr) Message {
	return Message{Source: from, Destination: to, HopLimit: 1, RouterAlert: true, Type: icmpType, Group: group}
}

// NewQueryV1 returns a query for a group, or for General.
func NewQueryV1(from, group netip.Addr, delay time.Duration) Message {
	m := message(Query, from, group, group)
	if group == General {
		m.Destination = AllNodes
	}
	m.ResponseCode = uint16(delay.Milliseconds())
	return m
}

// NewQueryV2 returns a query that states no QRV or QQIC. The delay must be under 32,768 ms.
func NewQueryV2(from, group netip.Addr, delay time.Duration, sources ...netip.Addr) Message {
	m := NewQueryV1(from, group, delay)
	m.V2, m.Sources = true, sources
	return m
}

// NewReportV1 returns an MLDv1 Report.
func NewReportV1(from, group netip.Addr) Message { return message(ReportV1, from, group, group) }

// NewDone returns an MLDv1 Done.
func NewDone(from, group netip.Addr) Message { return message(Done, from, AllRouters, group) }

// NewReportV2 returns an MLDv2 report.
func NewReportV2(from netip.Addr, records ...Record) Message {
	m := message(ReportV2, from, AllV2Routers, netip.Addr{})
	m.Records = records
	return m
}

// Delay returns what a query's ResponseCode means (RFC 3810 §5.1.3).
func (m Message) Delay() time.Duration {
	code := int64(m.ResponseCode)
	if m.V2 && code >= 0x8000 {
		code = (code&0x0fff | 0x1000) << (code>>12&7 + 3)
	}
	return time.Duration(code) * time.Millisecond
}

// Interval returns what a query's QQIC means (RFC 3810 §5.1.9).
func (m Message) Interval() time.Duration {
	code := int64(m.QQIC)
	if code >= 0x80 {
		code = (code&0x0f | 0x10) << (code>>4&7 + 3)
	}
	return time.Duration(code) * time.Second
}

func (r Record) String() string {
	name := fmt.Sprint("type ", r.Type)
	if r.Type >= IsIn && r.Type <= Block {
		name = [...]string{"IS_IN", "IS_EX", "TO_IN", "TO_EX", "ALLOW", "BLOCK"}[r.Type-1]
	}
	return fmt.Sprintf("%s(%v, %s)", name, r.Group, List(r.Sources))
}

func (m Message) String() string {
	switch {
	case m.Type == ReportV1:
		return fmt.Sprintf("MLDv1 Report for %v", m.Group)
	case m.Type == Done:
		return fmt.Sprintf("Done for %v", m.Group)
	case m.Type == ReportV2 && len(m.Records) > 4:
		return fmt.Sprintf("MLDv2 report of %d records", len(m.Records))
	case m.Type == ReportV2:
		return fmt.Sprintf("MLDv2 report %v", m.Records)
	case m.V2:
		return fmt.Sprintf("MLDv2 query for %v %s, delay %v, S=%t", m.Group, List(m.Sources), m.Delay(), m.Suppress)
	default:
		return fmt.Sprintf("MLDv1 query for %v, delay %v", m.Group, m.Delay())
	}
}

// List renders addresses as a set, or only their number if they are many.
func List(addresses []netip.Addr) string {
	if len(addresses) > 6 {
		return fmt.Sprintf("{%d sources}", len(addresses))
	}
	return "{" + strings.Trim(fmt.Sprint(addresses), "[]") + "}"
}
