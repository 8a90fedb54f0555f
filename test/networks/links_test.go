//go:build netns

package networks_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/test/harness"
)

const (
	// noForwarding lets the agent run on a kernel without MRT6.
	noForwarding = "--forwarding=off"
	quickQueries = "--query-interval=1s"
)

// startRouter runs an agent on the LAN, with all the given link-local addresses.
func startRouter(t *testing.T, lan *netlab.Bridge, addresses ...string) *harness.Agent {
	t.Helper()
	lan0 := harness.Attach(t, lan, harness.End(harness.Namespace(t), "lan0", ""))
	for _, address := range addresses {
		harness.AddAddress(t, lan0, address+"/64")
	}
	return start(t, lan0.Namespace, noForwarding, quickQueries, "--interface=lan0")
}

func TestRoutersThatShareAnAddressElectOneQuerier(t *testing.T) {
	t.Parallel()
	for name, second := range map[string][]string{"both have another": {lowAddress, "fe80::20"}, "one has another": {lowAddress}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			lan := harness.LAN(t)
			a, b := startRouter(t, lan, lowAddress, agentAddress), startRouter(t, lan, second...)
			agreed := func() bool {
				x, y := a.Interfaces("lan0")[0].GetStatus(), b.Interfaces("lan0")[0].GetStatus()
				return x.GetIsQuerier() != y.GetIsQuerier() && x.GetQuerier() == y.GetQuerier() && x.GetAddress() != y.GetAddress()
			}
			harness.Eventually(t, "one querier", agreed)

			wire := harness.TapMLD(t, harness.Host(t, lan, hostAddress))
			isQuery := func(h harness.Heard) bool { return h.Type.IsQuery() }
			harness.Eventually(t, "three queries in a row from the agreed querier", func() bool {
				queries := wire.Heard(isQuery)
				if len(queries) < 3 || !agreed() {
					return false
				}
				last := queries[len(queries)-3:]
				querier := a.Interfaces("lan0")[0].GetStatus().GetQuerier()
				return last[0].Source.String() == querier && last[1].Source == last[0].Source && last[2].Source == last[0].Source
			})
		})
	}
}

func TestRouterWhoseOnlyAddressIsSharedSaysSo(t *testing.T) {
	t.Parallel()
	lan := harness.LAN(t)
	for _, agent := range []*harness.Agent{startRouter(t, lan, lowAddress), startRouter(t, lan, lowAddress)} {
		if got := waitProblem(t, agent, "lan0", problem{detail: lowAddress}); got.GetCure() == "" {
			t.Error("the problem has no cure")
		}
	}
}

func TestKeyFixesTheLinkLocalAddress(t *testing.T) {
	t.Parallel()
	const fixed = "fe80::20"
	lan0, host := cable(t, harness.Namespace(t), "lan0")
	wire := harness.TapMLD(t, host)
	config := harness.WriteConfig(t, `interfaces: [{name: lan0, link-local-address: "`+fixed+`"}]`)
	agent := start(t, lan0.Namespace, noForwarding, config.Flag())
	agent.WaitState("lan0", client.State(mldv1.InterfaceStatus_STATE_WAITING), fixed)

	harness.AddAddress(t, lan0, fixed+"/64")
	wire.Wait(1, harness.Queries(fixed, ""))
	agent.WaitQuerier("lan0", fixed)
	if queries := wire.Heard(harness.Queries(agentAddress, "")); len(queries) > 0 {
		t.Errorf("%d queries came from the lower address", len(queries))
	}
}

func TestEchoedQueriesChangeNothing(t *testing.T) {
	t.Parallel()
	lan0, host := echoingLink(t, harness.Namespace(t), "lan0")
	harness.AddAddress(t, lan0, "fe80::20/64") // The agent would move here if it took the echo for a router.
	near, far := harness.TapMLD(t, lan0), harness.TapMLD(t, host)
	agent := start(t, lan0.Namespace, noForwarding, quickQueries, "--interface=lan0")
	events := agent.Subscribe(client.WatchOptions{})
	listener := harness.Join(t, host, group)
	events.WaitView(joined("lan0"))

	far.Wait(3, harness.Queries(agentAddress, ""))
	harness.Eventually(t, "each query to be echoed", func() bool {
		return len(near.Heard(harness.Queries(agentAddress, ""))) == 2*len(far.Heard(harness.Queries(agentAddress, "")))
	})
	listener.Leave()
	events.WaitEvents("+ "+joined("lan0"), "- "+joined("lan0")+": "+client.ReasonLeave.String())
	if got := agent.WaitQuerier("lan0", agentAddress); len(got.GetProblems()) > 0 || !got.GetStatus().GetIsQuerier() {
		t.Errorf("the interface is %v", got)
	}
}

// An MLDv1 listener that hears another's report leaves without a Done (RFC 2710 section 4).
func TestEchoedReportDoesNotSuppressDone(t *testing.T) {
	t.Parallel()
	ns := harness.Namespace(t)
	wan0, provider := echoingLink(t, ns, "wan0")
	_, host := cable(t, ns, "lan0")
	near, far := harness.TapMLD(t, wan0), harness.TapMLD(t, provider)
	start(t, ns, noForwarding, "--upstream=wan0", "--interface=lan0", "--mld-version=1")
	listener := harness.Join(t, host, group)
	near.Wait(4, olderMessage(mld.ReportV1, group)) // two reports and their echoes
	listener.Leave()
	far.Wait(1, olderMessage(mld.Done, group))
}

func olderMessage(kind mld.Type, group string) func(harness.Heard) bool {
	return func(h harness.Heard) bool { return h.Type == kind && h.Group.String() == group }
}

func TestInterfaceNamedByItsAlternativeName(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"office", "enp0s20f0u1u2u3-to-the-office"} {
		for _, early := range []bool{true, false} {
			t.Run(fmt.Sprintf("%s, before the start: %v", name, early), func(t *testing.T) {
				t.Parallel()
				lan0, host := cable(t, harness.Namespace(t), "lan0")
				wire := harness.TapMLD(t, host)
				addName := "ip link property add dev lan0 altname " + name
				if early {
					run(t, lan0.Namespace, addName)
				}
				agent := start(t, lan0.Namespace, noForwarding, "--interface="+name)
				if !early {
					run(t, lan0.Namespace, addName)
				}
				wire.Wait(1, harness.Queries(agentAddress, ""))
				harness.Join(t, host, group)
				harness.Eventually(t, "the group", func() bool { return strings.Contains(agent.CLI("show", "groups"), group) })
				if list := agent.Interfaces(); len(list) != 1 || int(list[0].GetStatus().GetIndex()) != lan0.Index {
					t.Errorf("the interfaces are %v, want the one link", list)
				}
			})
		}
	}
}

func TestFailedSendNamesItsCure(t *testing.T) {
	t.Parallel()
	const route = "multicast ff00::/8 dev lan0 table local"
	for name, c := range map[string]struct {
		harm, mend string
		want       problem
	}{
		"no multicast route": {"ip -6 route del " + route, "ip -6 route add " + route, problem{"interface_down", "route", "ip -6 route add " + route}},
		"firewall": {
			"nft add table ip6 wall ; add chain ip6 wall out { type filter hook output priority 0 ; policy drop ; }",
			"nft delete table ip6 wall", problem{"firewall", "firewall", "output chain"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			lan0, host := cable(t, harness.Namespace(t), "lan0")
			run(t, lan0.Namespace, c.harm)
			wire := harness.TapMLD(t, host)
			agent := start(t, lan0.Namespace, noForwarding, quickQueries, "--interface=lan0")
			waitProblem(t, agent, "lan0", c.want)
			harness.Consistently(t, "the problem stays while more queries fail", 1500*time.Millisecond, func() bool {
				return len(agent.Interfaces("lan0")[0].GetProblems()) > 0
			})
			waitProblem(t, agent, "lan0", c.want) // It is still logged only once.

			run(t, lan0.Namespace, c.mend)
			wire.Wait(1, harness.Queries(agentAddress, ""))
			waitNoProblem(t, agent, "lan0")
		})
	}
}
