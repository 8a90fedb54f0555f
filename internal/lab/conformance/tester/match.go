package tester

import (
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

// Match selects messages.
type Match func(wire.Message) bool

// AnyQuery matches every query.
func AnyQuery(m wire.Message) bool { return m.Type == wire.Query }

// QueryFor matches the queries for a group, or for wire.General.
func QueryFor(group netip.Addr) Match { return ofType(wire.Query, group) }

// ReportV1For matches the MLDv1 Reports for a group.
func ReportV1For(group netip.Addr) Match { return ofType(wire.ReportV1, group) }

// DoneFor matches the Done messages for a group.
func DoneFor(group netip.Addr) Match { return ofType(wire.Done, group) }

// ReportV2For matches the MLDv2 reports that hold a record for a group.
func ReportV2For(group netip.Addr) Match {
	return func(m wire.Message) bool {
		return slices.ContainsFunc(m.Records, func(r wire.Record) bool { return r.Group == group })
	}
}

// About matches whatever names a group.
func About(group netip.Addr) Match {
	return func(m wire.Message) bool { return m.Group == group || ReportV2For(group)(m) }
}

func ofType(icmpType uint8, group netip.Addr) Match {
	return func(m wire.Message) bool { return m.Type == icmpType && m.Group == group }
}
