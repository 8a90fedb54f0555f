//go:build netns

package agent_test

import (
	"fmt"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/test/harness"
)

func TestAgentWaitsForAValidAddressAndSaysWhy(t *testing.T) {
	t.Parallel()
	lan0, host := cable(t, harness.Namespace(t), "lan0", "")
	wire := harness.TapMLD(t, host)
	agent := start(t, lan0.Namespace, "--interface=lan0", "--query-interval=4s")
	agent.WaitState("lan0", client.StateWaiting, "no link-local address")
	harness.Check(t, lan0.Sysctl("accept_dad", "1"))
	harness.Check(t, lan0.Sysctl("dad_transmits", "2"))
	address, err := netlink.ParseAddr(routerAddress + "/64")
	harness.Check(t, err)
	harness.Check(t, lan0.Namespace.Netlink.AddrAdd(lan0.Link(), address))
	agent.WaitState("lan0", client.StateWaiting, "tentative")
	if got := agent.Statistics().GetInterfaces()[0]; len(got.GetSent()) > 0 || got.GetSendErrors() > 0 {
		t.Errorf("tried to query without an address: %v", got)
	}
	queries := wire.Wait(2, harness.Queries(routerAddress, ""))
	if gap := queries[1].Time.Sub(queries[0].Time); gap > 3*time.Second {
		t.Errorf("the first queries are %v apart, want the start-up interval", gap)
	}
}

func TestQueriesFollowAnAddressChange(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	harness.Join(t, r.host, group)
	r.WaitView(anySource)
	harness.AddAddress(t, r.lan0, "fe80::20/64")
	harness.Check(t, r.lan0.RemoveAddress(netip.MustParsePrefix(routerAddress+"/64")))
	r.wire.Wait(1, harness.Queries("fe80::20", ""))
	r.WaitQuerier("lan0", "fe80::20")
	r.WaitEvents("+ " + anySource)
}

func TestFlapDuringALeaveRemovesOnceAndLeavesNoTimer(t *testing.T) {
	t.Parallel()
	r := newRig(t, slowLeave)
	r.wire.Send(hostAddress, harness.Report(mld.ToExclude, group))
	r.wire.Send(hostAddress, harness.Report(mld.ToInclude, group))
	r.wire.Wait(1, harness.Queries(routerAddress, group))
	harness.Check(t, r.lan0.SetDown())
	r.WaitState("lan0", client.StateDown, "down")
	harness.Join(t, r.host, group)
	harness.Check(t, r.lan0.SetUp())
	harness.AddAddress(t, r.lan0, routerAddress+"/64")
	r.WaitEvents("+ "+anySource, "- "+anySource+": link_loss", "+ "+anySource)
	harness.Consistently(t, "the group stays", 2500*time.Millisecond, func() bool { return len(r.Events()) == 3 })
}

func TestNamedInterfaceIsUsedEachTimeItAppears(t *testing.T) {
	t.Parallel()
	ns := harness.Namespace(t)
	agent := start(t, ns, "--interface=lan0")
	events := agent.Subscribe(client.WatchOptions{})
	for range 2 {
		agent.WaitState("lan0", client.StateAbsent, "no interface")
		lan0, host := cable(t, ns, "lan0", routerAddress)
		if got := agent.WaitState("lan0", client.StateUp, "").GetStatus().GetIndex(); int(got) != lan0.Index {
			t.Errorf("the index is %d, want %d", got, lan0.Index)
		}
		harness.Join(t, host, group)
		events.WaitView(anySource)
		harness.Check(t, lan0.Delete())
		events.WaitView()
	}
}

func TestGlobFollowsRenamesAndTouchesNothingElse(t *testing.T) {
	t.Parallel()
	ns := harness.Namespace(t)
	link, host := cable(t, ns, "lan0", routerAddress)
	_, outsider := cable(t, ns, "wan0", routerAddress)
	outside := harness.TapMLD(t, outsider)
	harness.Join(t, host, group)
	harness.Join(t, outsider, otherGroup)
	agent := start(t, ns, "--interface=lan*")
	events := agent.Subscribe(client.WatchOptions{})
	events.WaitView(anySource)
	rename := func(name string) {
		harness.Check(t, link.SetDown())
		harness.Check(t, ns.Netlink.LinkSetName(link.Link(), name))
		link.Name = name
		harness.Check(t, link.SetUp())
		harness.AddAddress(t, link, routerAddress+"/64")
	}
	rename("lan7")
	events.WaitView("lan7 (*, " + group + ")")
	rename("dmz0")
	events.WaitView()
	harness.Eventually(t, "no interface", func() bool { return len(agent.Interfaces()) == 0 })
	if queries := outside.Heard(harness.Queries(routerAddress, "")); len(queries) > 0 {
		t.Errorf("%d queries went out on wan0", len(queries))
	}
}

func TestLinksWithOneAddressAreKeptApart(t *testing.T) {
	t.Parallel()
	r := newRig(t, "--interface=lan1", slowLeave)
	_, other := cable(t, r.lan0.Namespace, "lan1", routerAddress)
	otherWire := harness.TapMLD(t, other)
	harness.Join(t, r.host, group)
	listener := harness.Join(t, other, group)
	r.WaitView(anySource, "lan1 (*, "+group+")")
	listener.Leave()
	r.WaitView(anySource)
	otherWire.Wait(2, harness.Queries(routerAddress, group))
	if queries := r.wire.Heard(harness.Queries(routerAddress, group)); len(queries) > 0 {
		t.Errorf("a leave on lan1 caused %d queries on lan0", len(queries))
	}
}

// pauseAndOverrunNetlink hides all changes to links from the agent, which SIGCONT wakes.
func (r *rig) pauseAndOverrunNetlink(t *testing.T) {
	t.Helper()
	noisy, _ := cable(t, r.lan0.Namespace, "noisy0", "")
	harness.Check(t, r.Signal(syscall.SIGSTOP))
	for n := range 4000 { // Each notice takes over 1 KiB of a buffer of at most 2 MiB.
		harness.Check(t, noisy.SetMTU(1400+n%2))
	}
}

func TestLinksAreReadAgainAfterANetlinkOverrun(t *testing.T) {
	t.Parallel()
	r := newRig(t, "--interface=new*")
	ns := r.lan0.Namespace
	harness.Join(t, r.host, group)
	r.WaitView(anySource)
	before := r.Statistics().GetAgent().GetLinkResyncs()

	r.pauseAndOverrunNetlink(t)
	harness.Check(t, r.lan0.Delete())
	_, host := cable(t, ns, "new0", routerAddress)
	harness.Join(t, host, group)
	harness.Check(t, r.Signal(syscall.SIGCONT))

	r.WaitView("new0 (*, " + group + ")")
	r.WaitState("lan0", client.StateAbsent, "")
	if after := r.Statistics().GetAgent().GetLinkResyncs(); after <= before {
		t.Errorf("link_resyncs went from %d to %d", before, after)
	}
}

func TestLinkThatLeftAndReturnedDuringAnOverrunIsHeard(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	home, away := r.lan0.Namespace, harness.Namespace(t)
	harness.Join(t, r.host, group)
	r.WaitView(anySource)

	r.pauseAndOverrunNetlink(t)
	harness.Check(t, home.Netlink.LinkSetNsFd(r.lan0.Link(), away.Fd())) // It keeps its index there.
	harness.Check(t, away.Netlink.LinkSetNsFd(r.lan0.Link(), home.Fd()))
	harness.Check(t, r.lan0.SetUp())
	harness.Check(t, r.lan0.WaitRunning())
	harness.AddAddress(t, r.lan0, routerAddress+"/64")
	harness.Check(t, r.Signal(syscall.SIGCONT))

	harness.Join(t, r.host, otherGroup)
	r.WaitView(anySource, entry("*", otherGroup))
	harness.Consistently(t, "the router listens to ff02::16", 500*time.Millisecond, func() bool {
		return strings.Contains(harness.Output(t, home, "ip", "-6", "maddress", "show", "dev", "lan0"), "ff02::16")
	})
}

func TestBridgeWorksAndItsPortSaysWhyNot(t *testing.T) {
	t.Parallel()
	for name, newBridge := range map[string]func(*netlab.Namespace, string) (*netlab.Bridge, error){
		"flooding": (*netlab.Namespace).NewBridge, "snooping": (*netlab.Namespace).NewSnoopingBridge,
	} {
		for version := 1; version <= 2; version++ {
			t.Run(fmt.Sprintf("%s, v%d host", name, version), func(t *testing.T) {
				t.Parallel()
				ns := harness.Namespace(t)
				bridge, err := newBridge(ns, "lan0")
				harness.Check(t, err)
				host, port, err := bridge.Attach(harness.End(harness.Namespace(t), "eth0", hostAddress))
				harness.Check(t, err)
				harness.Check(t, host.ForceMLDVersion(version))
				harness.AddAddress(t, bridge.Interface, routerAddress+"/64")
				wire := harness.TapMLD(t, host)
				agent := start(t, ns, "--interface=lan0", "--interface="+port.Name, slowLeave)
				agent.WaitState(port.Name, client.StateDown, "port of a bridge")
				events := agent.Subscribe(client.WatchOptions{})
				wire.Wait(1, harness.Queries(routerAddress, ""))
				listener := harness.Join(t, host, group)
				events.WaitView(anySource)
				listener.Leave()
				events.WaitEvents("+ "+anySource, "- "+anySource+": leave")
				wire.Wait(2, harness.Queries(routerAddress, group))
			})
		}
	}
}

func TestTunWorksOnceItsMulticastFlagIsOn(t *testing.T) {
	t.Parallel()
	ns := harness.Namespace(t)
	tun, far := harness.Tun(t, ns, "lan0")
	harness.Check(t, ns.Netlink.LinkSetMulticastOff(tun.Link()))
	harness.Check(t, tun.SetUp())
	harness.AddAddress(t, tun, routerAddress+"/64")
	agent := start(t, ns, "--interface=lan0")
	agent.WaitState("lan0", client.StateDown, "multicast flag is off")
	harness.Check(t, ns.Netlink.LinkSetMulticastOn(tun.Link()))

	harness.Check(t, far.SetReadDeadline(time.Now().Add(harness.Patience)))
	for buffer := make([]byte, 1500); ; {
		n, err := far.Read(buffer)
		harness.Check(t, err)
		if packet, fault := new(mld.Parser).Parse(buffer[:n], mld.Checks{Version: mld.V2}); fault == discard.None && packet.Type.IsQuery() {
			break
		}
	}
	_, err := far.Write(reportFrom(hostAddress))
	harness.Check(t, err)
	agent.Subscribe(client.WatchOptions{}).WaitEvents("+ " + anySource)
}
