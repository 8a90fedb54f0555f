//go:build guest

package networks_test

import (
	"testing"

	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/test/harness"
)

func TestChannelsArriveThroughALoweredMTU(t *testing.T) {
	t.Parallel()
	ns, above := harness.Namespace(t), harness.Namespace(t)
	wan0, provider := harness.Connect(t, harness.End(ns, "wan0", agentAddress), harness.End(above, "down0", lowAddress))
	_, host := cable(t, ns, "lan0")
	up0, sender := cable(t, above, "up0")
	routeToSource(t, up0)
	wire := harness.TapMLD(t, provider)
	start(t, ns, "--upstream=wan0", "--interface=lan0")
	advertiseMTU(t, wan0, provider)
	var listeners []*netlab.Listener
	for n := range channelCount {
		listeners = append(listeners, harness.JoinSources(t, host, channelGroup(n), source))
	}
	for n := range channelCount {
		wire.Wait(2, record(mld.Allow, channelGroup(n)))
	}

	// This router has missed the joins, so it knows only the answer to its query.
	start(t, above, "--interface=up0", "--interface=down0")
	for _, n := range []int{0, channelCount - 1} {
		send(t, sender, channelGroup(n), 0).waitFlowing(listeners[n].Receiver)
	}
	wantNoFragments(t, ns)
}

func TestLocalProgramGetsAStreamFromUpstream(t *testing.T) {
	t.Parallel()
	ns := harness.Namespace(t)
	provider, sender := newSwitch(t)
	harness.Attach(t, provider, harness.End(ns, "wan0", agentAddress))
	lan0, host := cable(t, ns, "lan0")
	start(t, ns, "--upstream=wan0", "--interface=lan0")
	s, wire := send(t, sender, group, 0), harness.Observe(t, host, group)

	listener := harness.Join(t, lan0, group)
	s.waitFlowing(listener.Receiver)
	listener.Leave()
	s.waitDark(wire)
}

func TestProxySaysThatAnotherQuerierStopsItsStreams(t *testing.T) {
	t.Parallel()
	const accessPoint = "fe80::5"
	ns, lan := harness.Namespace(t), harness.LAN(t)
	_, sender := cable(t, ns, "wan0")
	harness.Attach(t, lan, harness.End(ns, "lan0", agentAddress))
	config := harness.WriteConfig(t, "interfaces: [lan0]")
	agent := start(t, ns, "--upstream=wan0", config.Flag())
	s, listener := send(t, sender, group, 0), harness.Join(t, harness.Host(t, lan, hostAddress), group)
	s.waitFlowing(listener.Receiver)

	query := briskQuery
	query.QueryInterval = harness.Patience
	harness.TapMLD(t, harness.Host(t, lan, accessPoint)).Send(accessPoint, query)
	s.waitDark(listener.Receiver)
	waitProblem(t, agent, "lan0", problem{"not_querier", accessPoint, "forward-as-non-querier"})

	config.Reload(agent, "interfaces: [{name: lan0, forward-as-non-querier: true}]")
	s.waitFlowing(listener.Receiver)
	waitNoProblem(t, agent, "lan0")
}

func TestEchoedStreamArrivesOnceAndStaysDownstream(t *testing.T) {
	t.Parallel()
	ns := harness.Namespace(t)
	_, sender := cable(t, ns, "wan0")
	_, host := echoingLink(t, ns, "lan0")
	agent := start(t, ns, "--upstream=wan0", "--interface=lan0")
	s, listener := send(t, sender, group, 0), harness.Join(t, host, group)
	s.waitFlowing(listener.Receiver)
	s.waitFlowing(listener.Receiver)
	if got := listener.From(sourceAddress); len(got.Duplicates()) > 0 || len(got.Gaps()) > 0 {
		t.Errorf("the packets %v came twice, and %v never", got.Duplicates(), got.Gaps())
	}
	if routes := agent.Routes(); len(routes) != 1 || routes[0].GetIncomingInterface() != "wan0" || routes[0].GetWrongInterfacePackets() == 0 {
		t.Errorf("the routes are %v, want one from wan0 that has dropped the echoes", routes)
	}
}
