//go:build netns

package agent_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/engine/enginetest"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/test/harness"
)

func TestProxyReportsAHostAndLeavesAtACleanStop(t *testing.T) {
	t.Parallel()
	for version := 1; version <= 2; version++ {
		t.Run(fmt.Sprint("v", version), func(t *testing.T) {
			t.Parallel()
			r := newJoinRig(t, version, "--interface=lan0")
			_, host := cable(t, r.wan0.Namespace, "lan0", routerAddress)
			harness.JoinSources(t, host, ssmGroup, sourceA)
			r.waitFilter(ssmGroup, r.seenAs("include ["+sourceA+"]"))
			r.agent.Stop()
			r.waitFilter(ssmGroup, "none")
		})
	}
}

func TestTunUpstream(t *testing.T) {
	t.Parallel()
	r := newRig(t, "--upstream=ppp0")
	harness.Join(t, r.host, group)
	r.WaitView(anySource)

	tun, far := harness.Tun(t, r.lan0.Namespace, "ppp0")
	harness.Check(t, far.SetReadDeadline(time.Now().Add(harness.Patience)))
	waitRecord := func(from string, kind mld.RecordType) {
		t.Helper()
		wanted := func(record mld.Record) bool { return record.Type == kind && record.Group.String() == group }
		for buffer := make([]byte, 1500); ; {
			n, err := far.Read(buffer)
			harness.Check(t, err)
			packet, fault := new(mld.Parser).Parse(buffer[:n], mld.Checks{Version: mld.V2})
			if fault == discard.None && packet.Source.String() == from && slices.ContainsFunc(packet.Records, wanted) {
				return
			}
		}
	}
	for _, address := range []string{"fe80::20", "fe80::21"} { // as PPP does when it dials again
		harness.Check(t, tun.SetDown())
		harness.Check(t, tun.SetUp())
		harness.AddAddress(t, tun, address+"/64")
		waitRecord(address, mld.ToExclude)
	}
	query := mld.Message{Type: mld.QueryV2, MaxResponseDelay: 100 * time.Millisecond}
	_, err := far.Write(query.Packet(netip.MustParseAddr(bridgeAddress)))
	harness.Check(t, err)
	waitRecord("fe80::21", mld.IsExclude)
	r.Stop()
	waitRecord("fe80::21", mld.ToInclude)
}

func TestFiftyThousandGroupsUpstream(t *testing.T) {
	t.Parallel()
	const count, delay = 50000, 5 * time.Second
	ns := harness.Namespace(t)
	_, host := cable(t, ns, "lan0", routerAddress)
	wan0, above := cable(t, ns, "wan0", routerAddress)
	router := start(t, above.Namespace, "--interface=eth0")
	proxy := start(t, ns, "--interface=lan0", "--upstream=wan0")
	ours := netip.PrefixFrom(enginetest.Group(0), 16)

	records := make([]mld.Record, count)
	for n := range records {
		records[n] = mld.Record{Type: mld.ToExclude, Group: enginetest.Group(n)}
	}
	below, sent := harness.TapMLD(t, host), uint64(0)
	for batch := range slices.Chunk(mld.AppendReports(nil, records, 1500), 50) { // what a default buffer holds
		for _, report := range batch {
			below.Send(hostAddress, report)
			sent += uint64(len(report.Records))
		}
		proxy.WaitInterface("wan0", "the groups so far", func(i *mldv1.Interface) bool { return i.GetJoins() == sent })
	}
	harness.Eventually(t, "the router above to learn every group", func() bool {
		return strings.Count(router.CLI("show", "groups", "--group", ours.String()), "any source") == count
	})

	wire := harness.TapMLD(t, wan0)
	// waitAll waits for a record of each group, and returns when the last group had its first.
	waitAll := func(what string, kind mld.RecordType, since time.Time) (last time.Time) {
		t.Helper()
		groups, read := map[netip.Addr]bool{}, 0
		harness.Eventually(t, what, func() bool {
			reports := wire.Heard(func(h harness.Heard) bool { return h.Type == mld.ReportV2 && h.Time.After(since) })
			for ; read < len(reports); read++ {
				for _, record := range reports[read].Records {
					if record.Type == kind && ours.Contains(record.Group) && !groups[record.Group] {
						groups[record.Group], last = true, reports[read].Time
					}
				}
			}
			return len(groups) == count
		})
		return last
	}
	harness.TapMLD(t, above).Send(bridgeAddress, mld.Message{Type: mld.QueryV2, MaxResponseDelay: delay})
	asked := wire.Wait(1, harness.Queries(bridgeAddress, ""))[0].Time
	if took := waitAll("an answer for every group", mld.IsExclude, asked).Sub(asked); took > delay || took < delay/2 {
		t.Errorf("the answer ended after %v, want it spread over %v", took, delay)
	}

	// The router paces its queries, so it takes minutes to drop them all.
	proxy.Stop()
	waitAll("a leave for every group", mld.ToInclude, asked)
}
