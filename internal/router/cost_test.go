package router_test

import (
	"net/netip"
	"strconv"
	"testing"

	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/router"
)

func TestParseAndRefreshDoNotAllocate(t *testing.T) {
	r := newRig(t)
	var parser mld.Parser
	v1 := mld.Message{Type: mld.ReportV1, Group: groupG}
	v2 := mld.Message{Type: mld.ReportV2, Records: []mld.Record{
		{Type: mld.IsInclude, Group: addr("ff1e::2"), Sources: sources("abc")},
		{Type: mld.IsExclude, Group: addr("ff1e::3"), Sources: sources("abc")},
	}}
	packets := [][]byte{v1.Packet(host), v2.Packet(host)}
	allocations := testing.AllocsPerRun(100, func() {
		for _, packet := range packets {
			parsed, _ := parser.Parse(packet, mld.Checks{Version: mld.V2})
			r.Receive(0, parsed)
		}
	})
	if groups, _ := r.Table().Size(); allocations != 0 || groups != 3 {
		t.Errorf("%v allocations for %d groups, want 0 for 3", allocations, groups)
	}
}

// benchmarkRecords times one record. With relearn, the table is replaced
// whenever it has reached its size.
func benchmarkRecords(b *testing.B, relearn bool) {
	for _, size := range []int{1000, 1000000} {
		b.Run(strconv.Itoa(size), func(b *testing.B) {
			roomy := func(c *router.Config) { c.MaxGroups = size }
			r, groups := newRig(b, roomy), sequence("ff1e::1", size)
			packet := mld.Packet{Source: host, Message: mld.Message{Type: mld.ReportV2, Records: make([]mld.Record, 1)}}
			report := func(group netip.Addr) {
				packet.Records[0] = mld.Record{Type: mld.IsExclude, Group: group}
				r.now++
				r.Receive(r.clock(), &packet)
				r.out.Reset()
			}
			for _, group := range groups {
				report(group)
			}
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				if relearn && i%size == 0 {
					r = newRig(b, roomy)
				}
				report(groups[i%size])
			}
		})
	}
}

func BenchmarkLearn(b *testing.B)   { benchmarkRecords(b, true) }
func BenchmarkRefresh(b *testing.B) { benchmarkRecords(b, false) }
