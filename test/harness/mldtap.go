package harness

import (
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
)

// Heard is a captured MLD packet.
type Heard struct {
	mld.Packet
	// Fault is the receive check that the packet fails, if any. Only its addresses are then set.
	Fault discard.Reason
	Data  []byte
	Time  time.Time
}

// MLDTap records the MLD on an interface, and injects packets.
type MLDTap struct {
	tb  testing.TB
	tap *netlab.Tap

	mu    sync.Mutex
	heard []Heard
}

// TapMLD records until the test ends.
func TapMLD(tb testing.TB, ifc *netlab.Interface) *MLDTap {
	tb.Helper()
	m := &MLDTap{tb: tb, tap: Tap(tb, ifc)}
	go m.record()
	return m
}

func (m *MLDTap) record() {
	for {
		captured, err := m.tap.Read()
		if err != nil {
			return // closed
		}
		packet, fault := new(mld.Parser).Parse(captured.Data, mld.Checks{Version: mld.V2})
		if fault == discard.NotMLD {
			continue
		}
		heard := Heard{Fault: fault, Data: captured.Data, Time: captured.Time}
		heard.Source, heard.Destination = captured.Source(), captured.Destination()
		if fault == discard.None {
			heard.Message = packet.Message
		}
		m.mu.Lock()
		m.heard = append(m.heard, heard)
		m.mu.Unlock()
	}
}

// Heard returns the packets so far that match.
func (m *MLDTap) Heard(match func(Heard) bool) []Heard {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(m.heard), func(h Heard) bool { return !match(h) })
}

// Wait waits until at least count packets match, and returns them.
func (m *MLDTap) Wait(count int, match func(Heard) bool) []Heard {
	m.tb.Helper()
	Eventually(m.tb, "MLD on the wire", func() bool { return len(m.Heard(match)) >= count })
	return m.Heard(match)
}

// Send injects a well-formed message.
func (m *MLDTap) Send(source string, message mld.Message) {
	m.tb.Helper()
	m.Inject(message.Packet(netip.MustParseAddr(source)))
}

// Inject sends an IPv6 packet exactly as given.
func (m *MLDTap) Inject(packet []byte) {
	m.tb.Helper()
	Check(m.tb, m.tap.Inject(packet))
}

// Queries matches valid queries from source for group, or General Queries if group is empty.
func Queries(source, group string) func(Heard) bool {
	var want netip.Addr
	if group != "" {
		want = netip.MustParseAddr(group)
	}
	return func(h Heard) bool {
		return h.Fault == discard.None && h.Type.IsQuery() && h.Source.String() == source && h.Group == want
	}
}

// Report returns an MLDv2 report of one record.
func Report(kind mld.RecordType, group string, sources ...string) mld.Message {
	record := mld.Record{Type: kind, Group: netip.MustParseAddr(group), Sources: addresses(sources)}
	return mld.Message{Type: mld.ReportV2, Records: []mld.Record{record}}
}
