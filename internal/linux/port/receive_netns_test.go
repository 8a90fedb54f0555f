//go:build netns

package port

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/linux/loop"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/test/harness"
)

func TestPortsThatRunOutOfTimeKeepTheirPacketsInOrder(t *testing.T) {
	const packets = batchSize + 8
	ns := harness.Namespace(t)
	l, err := loop.New()
	harness.Check(t, err)
	defer l.Close()
	var s *Set
	harness.Check(t, ns.Do(func() (err error) { s, err = NewSet(l); return err }))
	defer s.Shutdown()

	heard := map[int][]byte{}
	for _, name := range []string{"a", "b"} {
		near, far := harness.Connect(t, harness.End(ns, name, "fe80::1"), harness.End(harness.Namespace(t), name, "fe80::2"))
		harness.Check(t, ns.Do(func() error {
			return s.Open(near.Index, func(_ deadline.Time, packet Packet) (resume int) {
				if len(packet.Data) != 72 { // not an MLDv1 report, and so one of the kernel's
					return 0
				}
				if packet.Resume < int(packet.Data[71])%3 { // some take two or three turns
					return packet.Resume + 1
				}
				heard[near.Index] = append(heard[near.Index], packet.Data[71])
				return 0
			})
		}))
		tap := harness.Tap(t, far)
		for n := range byte(packets) {
			report := mld.Message{Type: mld.ReportV1, Group: netip.AddrFrom16([16]byte{0xff, 5, 15: n})}
			harness.Check(t, tap.Inject(report.Packet(netip.MustParseAddr("fe80::9"))))
		}
	}
	harness.Eventually(t, "all packets", func() bool {
		total := 0
		for range packets {
			total = 0
			for ifindex, p := range s.ports {
				before, past := len(heard[ifindex]), l.Now().Add(-time.Second)
				if s.read(p, past, past+1); len(heard[ifindex]) > before+1 {
					t.Fatal("a port went on after its time was up")
				}
				total += len(heard[ifindex])
			}
		}
		return total == 2*packets
	})
	for _, order := range heard {
		if !slices.IsSorted(order) || len(slices.Compact(order)) != packets {
			t.Errorf("a port heard %v", order)
		}
	}
}
