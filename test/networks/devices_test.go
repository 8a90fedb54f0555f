//go:build guest

package networks_test

import (
	"net/netip"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/test/harness"
)

// addBond makes an active-backup bond with two cables to the switch. It returns the bond, and the
// switch's port for the active cable.
func addBond(t *testing.T, ns *netlab.Namespace, name string, to *netlab.Bridge) (bond, activePort *netlab.Interface) {
	t.Helper()
	run(t, ns, "ip link add "+name+" type bond mode active-backup miimon 50")
	for _, member := range []string{"first", "second"} {
		ifc, port := plug(t, to, harness.End(ns, member, ""))
		harness.Check(t, ifc.SetDown())
		run(t, ns, "ip link set "+member+" master "+name)
		if activePort == nil {
			activePort = port
		}
	}
	bond = bringUp(t, ns, name, agentAddress)
	run(t, ns, "ip link set "+name+" type bond active_slave first")
	return bond, activePort
}

func TestUpstreamBondReportsAgainAfterItsFailover(t *testing.T) {
	t.Parallel()
	ns := harness.Namespace(t)
	provider, sender := newSwitch(t)
	_, activePort := addBond(t, ns, "wan0", provider)
	_, host := cable(t, ns, "lan0")
	start(t, ns, "--upstream=wan0", "--interface=lan0")
	s, listener := send(t, sender, group, 0), harness.Join(t, host, group)
	s.waitFlowing(listener.Receiver)

	harness.Check(t, activePort.SetDown())
	s.waitFlowing(listener.Receiver)
}

func TestDownstreamBondQueriesAfterItsFailover(t *testing.T) {
	t.Parallel()
	ns, lan := harness.Namespace(t), harness.LAN(t)
	_, sender := cable(t, ns, "wan0")
	host := harness.Host(t, lan, hostAddress)
	_, activePort := addBond(t, ns, "lan0", lan)
	wire := harness.TapMLD(t, host)
	agent := start(t, ns, "--upstream=wan0", "--interface=lan0", "--startup-query-count=1")
	events := agent.Subscribe(client.WatchOptions{})
	s, listener := send(t, sender, group, 0), harness.Join(t, host, group)
	s.waitFlowing(listener.Receiver)
	before := len(wire.Wait(1, harness.Queries(agentAddress, "")))

	harness.Check(t, activePort.SetDown())
	wire.Wait(before+1, harness.Queries(agentAddress, ""))
	s.waitFlowing(listener.Receiver)
	events.WaitEvents("+ " + joined("lan0"))
}

func addVLAN(t *testing.T, parent *netlab.Interface, name, address string) *netlab.Interface {
	t.Helper()
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.ParentIndex = name, parent.Index
	harness.Check(t, parent.Namespace.Netlink.LinkAdd(&netlink.Vlan{LinkAttrs: attrs, VlanId: 10}))
	return bringUp(t, parent.Namespace, name, address)
}

// A snooping bridge that hears another querier passes streams and MLDv1 reports up to its own
// device only if it knows of a router there.
func TestSnoopingBridgeWithAnotherQuerier(t *testing.T) {
	t.Parallel()
	for name, tagged := range map[string]bool{"the bridge itself": false, "a VLAN on the bridge": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ns := harness.Namespace(t)
			bridge := snoopingBridge(t, ns, "br0")
			attach := func(address string) *netlab.Interface {
				if tagged {
					return addVLAN(t, harness.Host(t, bridge, ""), "vlan10", address)
				}
				return harness.Host(t, bridge, address)
			}
			querier, host := attach(lowAddress), attach(hostAddress)
			near := bringUp(t, ns, "br0", agentAddress)
			if tagged {
				near = addVLAN(t, near, "vlan10", agentAddress)
			}
			routeToSource(t, near)
			_, otherHost := cable(t, ns, "lan1")
			query := briskQuery
			query.QueryInterval = harness.Patience
			keepSending(t, querier, query.Packet(netip.MustParseAddr(lowAddress)))
			s := send(t, host, ssmGroup, 0)
			s.waitDark(harness.Observe(t, near, ssmGroup)) // The bridge has stopped flooding.

			agent := start(t, ns, "--interface="+near.Name, "--interface=lan1")
			s.waitFlowing(harness.JoinSources(t, otherHost, ssmGroup, source).Receiver)
			harness.Check(t, host.ForceMLDVersion(1))
			harness.Join(t, host, group)
			agent.Subscribe(client.WatchOptions{}).WaitView(joined(near.Name), "lan1 ("+source+", "+ssmGroup+")")
		})
	}
}
