// Package load is the load generator: it builds reports in bulk, and sends them fast.
package load

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

// What fits an Ethernet frame, after the IPv6, Hop-by-Hop and report headers.
const (
	recordSpace      = 1500 - 40 - 8 - 8
	recordSize       = 20
	addressSize      = 16
	sourcesPerRecord = (recordSpace - recordSize) / addressSize
)

// Listeners describes hosts that listen to a run of groups.
type Listeners struct {
	First, Groups int // numbers for Group
	// Sources is how many each group is wanted from. Zero means any.
	Sources int
	// PerReport bounds the records of a report. Zero fills it.
	PerReport int
	// Hosts take turns to send. Zero means one.
	Hosts int
	V1    bool
}

// Group returns the nth group, in the SSM range if l names sources.
func (l Listeners) Group(n int) netip.Addr {
	a := [16]byte{0xff, 0x1e}
	if l.Sources > 0 {
		a[1] = 0x3e
	}
	binary.BigEndian.PutUint32(a[12:], 0x8000_0000+uint32(n))
	return netip.AddrFrom16(a)
}

// Host returns the address of the nth host.
func Host(n int) netip.Addr {
	a := [16]byte{0xfe, 0x80, 11: 1}
	binary.BigEndian.PutUint32(a[12:], uint32(n))
	return netip.AddrFrom16(a)
}

// Reports returns the packets that state what the hosts listen to.
func (l Listeners) Reports() ([][]byte, error) {
	if l.Sources > 0 {
		return l.packets(wire.IsIn, wire.NewReportV1)
	}
	return l.packets(wire.IsEx, wire.NewReportV1)
}

// Leaves returns the packets that leave it all.
func (l Listeners) Leaves() ([][]byte, error) {
	if l.Sources > 0 {
		return l.packets(wire.Block, wire.NewDone)
	}
	return l.packets(wire.ToIn, wire.NewDone)
}

func (l Listeners) packets(recordType uint8, v1 func(from, group netip.Addr) wire.Message) (packets [][]byte, err error) {
	for n, records := range l.pack(recordType) {
		message := wire.NewReportV2(Host(n%max(l.Hosts, 1)), records...)
		if l.V1 {
			message = v1(message.Source, records[0].Group)
		}
		packet, err := message.Bytes()
		if err != nil {
			return nil, err
		}
		packets = append(packets, packet)
	}
	return packets, nil
}

// pack returns the records of each report.
func (l Listeners) pack(recordType uint8) (reports [][]wire.Record) {
	lists := [][]netip.Addr{nil}
	if l.Sources > 0 {
		sources := make([]netip.Addr, l.Sources)
		for n := range sources {
			sources[n] = tester.Source(n + 1)
		}
		lists = slices.Collect(slices.Chunk(sources, sourcesPerRecord))
	}
	space := 0
	for n := range l.Groups {
		for _, sources := range lists {
			size := recordSize + addressSize*len(sources)
			if size > space || l.V1 || len(reports[len(reports)-1]) == l.PerReport {
				reports, space = append(reports, nil), recordSpace
			}
			last := &reports[len(reports)-1]
			*last, space = append(*last, wire.Record{Type: recordType, Group: l.Group(l.First + n), Sources: sources}), space-size
		}
	}
	return reports
}
