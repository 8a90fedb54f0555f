// Package mld is the wire format of MLDv1 (RFC 2710) and MLDv2 (RFC 3810,
// RFC 9777): it parses, validates and builds their messages.
package mld

import (
	"fmt"
	"net/netip"
	"time"
)

// Version is an MLD protocol version.
type Version uint8

// The protocol versions.
const (
	V1 Version = 1
	V2 Version = 2
)

// Type tells the messages apart. Both queries share one ICMPv6 type.
type Type uint8

// The message types.
const (
	QueryV1 Type = iota
	QueryV2
	ReportV1
	Done
	ReportV2

	// Multicast Router Discovery (RFC 4286).
	Advertisement
	Solicitation
	Termination

	// TypeCount is the length of an array indexed by Type.
	TypeCount
)

// String returns the type's fixed name.
func (t Type) String() string {
	return [TypeCount]string{
		"query_v1", "query_v2", "report_v1", "done", "report_v2", "mrd_advertisement", "mrd_solicitation", "mrd_termination",
	}[t]
}

// IsQuery reports whether t is a query of either version.
func (t Type) IsQuery() bool { return t == QueryV1 || t == QueryV2 }

// The ICMPv6 types that carry MLD.
const (
	ICMPQuery    = 130
	ICMPReportV1 = 131
	ICMPDone     = 132
	ICMPReportV2 = 143

	ICMPAdvertisement = 151
	ICMPSolicitation  = 152
	ICMPTermination   = 153
)

// RecordType is the type of a Multicast Address Record (RFC 3810 §5.2.12).
type RecordType uint8

// The record types.
const (
	IsInclude RecordType = iota + 1
	IsExclude
	ToInclude
	ToExclude
	Allow
	Block
)

// IsKnown reports whether the RFC defines t.
func (t RecordType) IsKnown() bool { return t >= IsInclude && t <= Block }

// IsExclude reports whether a record of type t asks for all but its sources.
func (t RecordType) IsExclude() bool { return t == IsExclude || t == ToExclude }

// String returns the RFC's short name for t.
func (t RecordType) String() string {
	if !t.IsKnown() {
		return fmt.Sprintf("RecordType(%d)", uint8(t))
	}
	return [...]string{"IS_IN", "IS_EX", "TO_IN", "TO_EX", "ALLOW", "BLOCK"}[t-1]
}

// Record is a Multicast Address Record of an MLDv2 report.
type Record struct {
	Type    RecordType
	Group   netip.Addr
	Sources []netip.Addr
}

// Message is an MLD message. Fields that its Type lacks are zero.
type Message struct {
	Type Type

	// Group is the zero Addr in a General Query and in an MLDv2 report.
	Group netip.Addr

	// Queries only.
	MaxResponseDelay time.Duration

	// MLDv2 queries only.
	Suppress      bool          // the S flag
	Robustness    int           // QRV; zero if not stated
	QueryInterval time.Duration // QQI; zero if not stated
	Sources       []netip.Addr

	// MLDv2 reports only.
	Records []Record

	// Advertisements only. They also state Robustness and QueryInterval.
	AdvertisementInterval time.Duration
}

// Packet is a message with the addresses of the IPv6 packet that carries it.
type Packet struct {
	Source, Destination netip.Addr
	Message
}

// Sizes on the wire, in octets.
const (
	ipv6HeaderSize     = 40
	addressSize        = 16
	v1Size             = 24
	queryV2HeaderSize  = 28
	reportV2HeaderSize = 8
	recordHeaderSize   = 20

	minMTU = 1280 // RFC 8200 §5
	maxMTU = 65535
)

// messageRoom returns the size of the largest message that fits the MTU.
func messageRoom(mtu int) int {
	return min(max(mtu, minMTU), maxMTU) - ipv6HeaderSize - len(routerAlertHeader)
}

// MaxQuerySources returns how many sources one query holds at the given MTU.
func MaxQuerySources(mtu int) int {
	return (messageRoom(mtu) - queryV2HeaderSize) / addressSize
}
