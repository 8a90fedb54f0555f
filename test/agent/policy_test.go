//go:build netns

package agent_test

import (
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/test/harness"
)

// settingsOf returns the flag for a file that gives one interface the keys.
func settingsOf(t *testing.T, name string, keys ...string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "mld-agent.yaml")
	text := "interfaces:\n  - name: " + name + "\n    " + strings.Join(keys, "\n    ") + "\n"
	harness.Check(t, os.WriteFile(path, []byte(text), 0o600))
	return "--config=" + path
}

func TestRouterDiscoveryMarksTheBridgePort(t *testing.T) {
	t.Parallel()
	b := newBridgeQuerier(t) // which snoops, but is never told to query
	wire := harness.TapMLD(t, b.port)
	marked := func() bool {
		return strings.Contains(b.run("bridge -details mdb show"), "router ports on br0: "+b.port.Name)
	}

	agent := start(t, b.wan0.Namespace, settingsOf(t, "wan0", "passive: true"))
	agent.WaitState("wan0", client.StateUp, "")
	harness.Consistently(t, "the port is unmarked without discovery", 2*time.Second, func() bool { return !marked() })
	agent.Stop()

	agent = start(t, b.wan0.Namespace, settingsOf(t, "wan0", "passive: true", "router-discovery: true", "router-discovery-interval: 180s"))
	harness.Eventually(t, "the bridge to mark the router's port", marked)
	advertised := func(count uint64) func() bool {
		return func() bool { return agent.Statistics().GetInterfaces()[0].GetSent()["mrd_advertisement"] == count }
	}
	harness.Eventually(t, "the initial advertisements", advertised(3))
	wire.Send(bridgeAddress, mld.Message{Type: mld.Solicitation})
	harness.Eventually(t, "the answer to a solicitation", advertised(4))
	if queries := wire.Heard(func(h harness.Heard) bool { return h.Fault == 0 && h.Type.IsQuery() }); len(queries) > 0 {
		t.Errorf("a passive interface sent %v", queries)
	}
}

func TestFastLeaveWithTwoHosts(t *testing.T) {
	t.Parallel()
	lan := harness.LAN(t)
	hosts := []*netlab.Interface{harness.Host(t, lan, hostAddress), harness.Host(t, lan, "fe80::101")}
	wire := harness.TapMLD(t, hosts[0])
	// A leave that went the slow way would outlast the test's patience.
	agent := startOnLAN(t, lan, routerAddress, settingsOf(t, "lan0", "fast-leave: true", "startup-query-count: 1", "last-member-query-count: 200"))
	events := agent.Subscribe(client.WatchOptions{})
	agent.WaitQuerier("lan0", routerAddress)
	agent.WaitInterface("lan0", "to finish learning", func(i *mldv1.Interface) bool { return !i.GetStatus().GetLearning() })
	waitListeners := func(first, second bool) {
		t.Helper()
		harness.Eventually(t, "the listeners to be shown", func() bool {
			shown := agent.CLI("show", "listeners", "--group", group)
			return strings.Contains(shown, hostAddress) == first && strings.Contains(shown, "fe80::101") == second
		})
	}

	first, second := harness.Join(t, hosts[0], group), harness.Join(t, hosts[1], group)
	waitListeners(true, true)
	first.Leave()
	waitListeners(false, true)
	wire.Wait(1, harness.Queries(routerAddress, group))
	events.WaitEvents("+ " + anySource)
	second.Leave()
	events.WaitEvents("+ "+anySource, "- "+anySource+": leave")
	waitListeners(false, false)
}

func TestSSMMappingServesAnMLDv1Host(t *testing.T) {
	t.Parallel()
	r := newRig(t, settingsOf(t, "lan0", `ssm-map: [{groups: ["`+ssmGroup+`"], sources: ["`+sourceA+`"]}]`), slowLeave)
	harness.Check(t, r.host.ForceMLDVersion(1))
	mapped := entry(sourceA, ssmGroup)
	harness.Join(t, r.host, "ff3e::8000:2")
	listener := harness.Join(t, r.host, ssmGroup)
	r.WaitEvents("+ " + mapped)
	r.WaitLog("any_source_in_ssm_range")

	// The host must answer a query that names sources, though it cannot read them.
	r.wire.Send("fe80::101", mld.Message{Type: mld.Done, Group: netip.MustParseAddr(ssmGroup)})
	r.wire.Wait(1, harness.Queries(routerAddress, ssmGroup))
	harness.Consistently(t, "another host's Done prunes nothing", 2500*time.Millisecond, func() bool { return len(r.Events()) == 1 })
	listener.Leave()
	r.WaitEvents("+ "+mapped, "- "+mapped+": leave")
}

func TestClearedGroupIsRelearnedAtOnce(t *testing.T) {
	t.Parallel()
	// After the one start-up query, no report is due for two minutes.
	r := newRig(t, settingsOf(t, "lan0", "startup-query-count: 1", `static-group: [{group-addr: "`+otherGroup+`"}]`))
	r.wire.Wait(1, harness.Queries(routerAddress, ""))
	r.WaitView(entry("*", otherGroup))
	harness.Join(t, r.host, group)
	r.wire.Wait(2, func(h harness.Heard) bool {
		return slices.ContainsFunc(h.Records, func(record mld.Record) bool { return record.Type == mld.ToExclude && record.Group.String() == group })
	})
	r.WaitView(anySource, entry("*", otherGroup))
	before := r.Events()
	r.CLI("clear", "groups")
	r.wire.Wait(2, harness.Queries(routerAddress, ""))
	r.WaitEvents(append(before, "- "+anySource+": cleared", "+ "+anySource)...)
}

func TestRouterAlertCanBeWaived(t *testing.T) {
	t.Parallel()
	report := harness.Report(mld.ToExclude, group)
	packet := report.Packet(netip.MustParseAddr(hostAddress))
	copy(packet[42:], []byte{1, 2, 0, 0}) // PadN in place of the option

	strict := newRig(t)
	strict.WaitQuerier("lan0", routerAddress)
	strict.wire.Inject(packet)
	strict.WaitLog("no_router_alert")

	lenient := newRig(t, settingsOf(t, "lan0", "require-router-alert: false"))
	lenient.WaitQuerier("lan0", routerAddress)
	lenient.wire.Inject(packet)
	lenient.WaitView(anySource)
}
