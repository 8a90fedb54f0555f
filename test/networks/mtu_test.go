//go:build netns

package networks_test

import (
	"fmt"
	"net/netip"
	"testing"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/test/harness"
)

type lowerMTU func(t *testing.T, near, far *netlab.Interface)

func forEachWayToLowerTheMTU(t *testing.T, test func(*testing.T, lowerMTU)) {
	for name, lower := range map[string]lowerMTU{
		"advertisement": advertiseMTU,
		"sysctl": func(t *testing.T, near, _ *netlab.Interface) {
			harness.Check(t, near.Sysctl("mtu", fmt.Sprint(loweredMTU)))
		},
		"route": func(t *testing.T, near, _ *netlab.Interface) {
			run(t, near.Namespace, fmt.Sprintf("ip -6 route add multicast ff00::/8 dev %s table local metric 1 mtu %d", near.Name, loweredMTU))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, lower)
		})
	}
}

func waitLoweredMTU(agent *harness.Agent, name string) {
	agent.WaitInterface(name, "at the lowered MTU", func(i *mldv1.Interface) bool { return i.GetMtu() == loweredMTU })
}

func TestReportsFitALoweredMTU(t *testing.T) {
	t.Parallel()
	forEachWayToLowerTheMTU(t, func(t *testing.T, lower lowerMTU) {
		ns := harness.Namespace(t)
		wan0, provider := cable(t, ns, "wan0")
		_, host := cable(t, ns, "lan0")
		wire := harness.TapMLD(t, provider)
		agent := start(t, ns, noForwarding, "--upstream=wan0", "--interface=lan0")
		var channels []string
		for n := range channelCount {
			harness.JoinSources(t, host, channelGroup(n), source)
			channels = append(channels, "lan0 ("+source+", "+channelGroup(n)+")")
		}
		agent.Subscribe(client.WatchOptions{}).WaitView(channels...)

		lower(t, wan0, provider)
		wire.Send(lowAddress, briskQuery) // There is one query only, so the first answer must be whole.
		for n := range channelCount {
			wire.Wait(1, record(mld.IsInclude, channelGroup(n)))
		}
		wantNoFragments(t, ns)
		waitLoweredMTU(agent, "wan0")
	})
}

func TestQueriesFitALoweredMTU(t *testing.T) {
	t.Parallel()
	forEachWayToLowerTheMTU(t, func(t *testing.T, lower lowerMTU) {
		lan0, host := cable(t, harness.Namespace(t), "lan0")
		wire := harness.TapMLD(t, host)
		// With a count of one, no later query makes up for a source that the first leaves out.
		agent := start(t, lan0.Namespace, noForwarding, "--interface=lan0", "--last-listener-query-count=1")
		sources := make([]string, 89) // They make a query of 1500 octets.
		for n := range sources {
			sources[n] = fmt.Sprintf("2001:db8::%x", n+1)
		}
		wire.Send(hostAddress, harness.Report(mld.Allow, ssmGroup, sources...))

		lower(t, lan0, host)
		wire.Send(hostAddress, harness.Report(mld.Block, ssmGroup, sources...))
		harness.Eventually(t, "a query for every source", func() bool {
			asked := map[netip.Addr]bool{}
			for _, query := range wire.Heard(harness.Queries(agentAddress, ssmGroup)) {
				for _, address := range query.Sources {
					asked[address] = true
				}
			}
			return len(asked) == len(sources)
		})
		wantNoFragments(t, lan0.Namespace)
		waitLoweredMTU(agent, "lan0")
	})
}

func TestMTULoweredBeforeTheStartIsShown(t *testing.T) {
	t.Parallel()
	wan0, provider := cable(t, harness.Namespace(t), "wan0")
	advertiseMTU(t, wan0, provider)
	waitLoweredMTU(start(t, wan0.Namespace, noForwarding, "--upstream=wan0"), "wan0")
}
