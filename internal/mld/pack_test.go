package mld

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
)

func TestAppendReports(t *testing.T) {
	from, group := netip.MustParseAddr("fe80::1"), netip.MustParseAddr("ff1e::1")
	var list []netip.Addr
	for a := netip.MustParseAddr("2001:db8::1"); len(list) < 200; a = a.Next() {
		list = append(list, a)
	}
	for _, c := range []struct {
		name    string
		mtu     int
		kind    RecordType
		lengths []int
		want    string // the lengths of each report's records
	}{
		{"nothing", 1280, Allow, nil, "[]"},
		{"an exact fit", 1280, Allow, []int{37, 37}, "[[37 37]]"},
		{"one source over", 1280, Allow, []int{37, 38}, "[[37] [38]]"},
		{"the longest whole record", 1280, IsInclude, []int{75}, "[[75]]"},
		{"split", 1280, ToInclude, []int{1, 151, 2}, "[[1] [75] [75] [1 2]]"},
		{"split at 1500", 1500, Block, []int{90}, "[[89] [1]]"},
		{"IS_EX is cut", 1280, IsExclude, []int{200, 0}, "[[75] [0]]"},
		{"TO_EX is cut", 1500, ToExclude, []int{90}, "[[89]]"},
		{"jumbo", 9000, IsExclude, []int{200, 200}, "[[200 200]]"},
		{"an unknown MTU", 0, Allow, []int{76}, "[[75] [1]]"},
	} {
		var records []Record
		var wantSources, gotSources []netip.Addr
		for _, n := range c.lengths {
			records = append(records, Record{Type: c.kind, Group: group, Sources: list[:n]})
			wantSources = append(wantSources, list[:n]...)
		}
		var shape [][]int
		for _, report := range AppendReports(nil, records, c.mtu) {
			if size := len(report.Packet(from)); size > max(c.mtu, 1280) {
				t.Errorf("%s: a packet of %d octets", c.name, size)
			}
			var lengths []int
			for _, record := range report.Records {
				if record.Type != c.kind || record.Group != group {
					t.Errorf("%s: a record became %v for %v", c.name, record.Type, record.Group)
				}
				lengths, gotSources = append(lengths, len(record.Sources)), append(gotSources, record.Sources...)
			}
			shape = append(shape, lengths)
		}
		if c.kind.IsExclude() { // a cut keeps the first sources
			wantSources = wantSources[:len(gotSources)]
		}
		if got := fmt.Sprint(shape); got != c.want || !slices.Equal(gotSources, wantSources) {
			t.Errorf("%s: got %s, want %s; sources %v", c.name, got, c.want, gotSources)
		}
	}
}
