//go:build netns

package agent_test

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"testing"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/test/harness"
)

const (
	hopLimitOffset = 7
	optionsOffset  = 42
	icmpOffset     = 48
)

func TestQueriesAreLinkLocalWithRouterAlertAndHopLimitOne(t *testing.T) {
	t.Parallel()
	r := newRig(t, append(quickTimers, slowLeave)...)
	harness.AddAddress(t, r.lan0, "2001:db8::1/64")
	harness.AddAddress(t, r.lan0, "fd00::1/64")
	r.wire.Send(hostAddress, harness.Report(mld.ToExclude, group))
	r.wire.Send(hostAddress, harness.Report(mld.ToInclude, group))
	r.wire.Wait(2, harness.Queries(routerAddress, group))
	r.wire.Wait(3, harness.Queries(routerAddress, ""))
	for _, h := range r.wire.Heard(func(h harness.Heard) bool { return h.Fault != discard.None || h.Type.IsQuery() }) {
		if h.Source.IsUnspecified() {
			continue // a kernel's report from before it had an address
		}
		if h.Fault != discard.None || h.Source.String() != routerAddress || h.Data[hopLimitOffset] != 1 ||
			!bytes.Contains(h.Data[optionsOffset:icmpOffset], []byte{5, 2, 0, 0}) {
			t.Errorf("bad query (%v): % x", h.Fault, h.Data)
		}
	}
}

func reportFrom(source string) []byte {
	report := harness.Report(mld.ToExclude, group)
	return report.Packet(netip.MustParseAddr(source))
}

func patched(offset int, data ...byte) []byte {
	packet := reportFrom(hostAddress)
	copy(packet[offset:], data)
	return packet
}

func TestBadPacketsAreCountedByReasonAndChangeNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for _, c := range []struct {
		reason string
		packet []byte
	}{
		{"source_not_link_local", reportFrom("2001:db8::1")},
		{"source_not_link_local", reportFrom("fd00::1")},
		{"unspecified_source", reportFrom("::")},
		{"bad_hop_limit", patched(hopLimitOffset, 2)},
		{"no_router_alert", patched(optionsOffset, 1, 4, 0, 0, 0, 0)},
		{"bad_header", patched(optionsOffset, 5, 9)},
		{"bad_checksum", patched(icmpOffset+4, 1)},
		{"truncated", reportFrom(hostAddress)[:icmpOffset+12]},
	} {
		count := func() uint64 { return r.Statistics().GetInterfaces()[0].GetDropped()[c.reason] }
		before := count()
		r.wire.Inject(c.packet)
		harness.Eventually(t, c.reason+" to be counted", func() bool { return count() > before })
	}
	r.wire.Send(hostAddress, harness.Report(mld.ToExclude, ssmGroup))
	r.wire.Send(hostAddress, harness.Report(mld.ToExclude, otherGroup))
	r.WaitEvents("+ " + entry("*", otherGroup))
	if got := r.Statistics().GetInterfaces()[0].GetIgnored(); got["any_source_in_ssm_range"] != 1 {
		t.Errorf("ignored %v, want one any-source join in the SSM range", got)
	}
}

func TestPaddingMayPrecedeRouterAlert(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.wire.Inject(patched(optionsOffset, 1, 0, 5, 2, 0, 0))
	r.WaitEvents("+ " + anySource)
}

func TestQueriesAreSplitAtTheCurrentMTU(t *testing.T) {
	t.Parallel()
	r := newRig(t, slowLeave)
	var sources []string
	for n := range 85 { // One query holds 89 at an MTU of 1500, and 75 at 1280.
		sources = append(sources, fmt.Sprintf("2001:db8::%x", n+1))
	}
	for _, c := range []struct {
		mtu   int
		group string
		sizes []int
	}{{1500, group, []int{85, 85}}, {1280, otherGroup, []int{75, 10, 75, 10}}} {
		harness.Check(t, r.lan0.SetMTU(c.mtu))
		r.WaitInterface("lan0", "resized", func(i *mldv1.Interface) bool { return int(i.GetMtu()) == c.mtu })
		r.wire.Send(hostAddress, harness.Report(mld.Allow, c.group, sources[:50]...))
		r.wire.Send(hostAddress, harness.Report(mld.Allow, c.group, sources[50:]...))
		r.wire.Send(hostAddress, harness.Report(mld.ToInclude, c.group))
		var sizes []int
		for _, query := range r.wire.Wait(len(c.sizes), harness.Queries(routerAddress, c.group)) {
			sizes = append(sizes, len(query.Sources))
		}
		if !slices.Equal(sizes, c.sizes) {
			t.Errorf("at MTU %d the queries hold %v sources, want %v", c.mtu, sizes, c.sizes)
		}
	}
}
