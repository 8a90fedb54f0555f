package engine_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mld-agent/mld-agent/internal/cause"
	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/engine/enginetest"
	"github.com/mld-agent/mld-agent/internal/linux/links"
	"github.com/mld-agent/mld-agent/internal/linux/port"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/selector"
)

func (r hostRig) countSent(index int, kind mld.Type) (count int) {
	for _, sent := range r.Ports.Sent {
		if sent.Index == index && sent.Type == kind {
			count++
		}
	}
	return count
}

func TestMessagesAreSplitWhenTheMTUTurnsOutLower(t *testing.T) {
	r := newProxyRig(t)
	r.Ports.MTU = 1280
	var sources []netip.Addr
	for n := range 85 {
		sources = append(sources, source(n+1))
	}
	named := func(index int) (count int) {
		for _, sent := range r.Ports.Sent {
			if sent.Index == index {
				count += len(sent.Sources)
				for _, record := range sent.Records {
					count += len(record.Sources)
				}
			}
		}
		return count
	}
	r.Report(lan0, mld.Allow, group, sources...)
	r.Wait(0)
	r.Report(lan0, mld.Block, group, sources...)
	equal(t, fmt.Sprint(named(wan0), named(lan0)), "85 85")
	equal(t, fmt.Sprint(r.views("wan0")[0].MTU, r.views("wan0")[0].Counters.SendErrors), "1280 0")
}

func TestAMovedLinkRepeatsJoinsAndQueries(t *testing.T) {
	r := newProxyRig(t)
	r.Report(lan0, mld.ToExclude, group)
	r.wantChanges(wan0, "TO_EX ff1e::1 []")
	r.Ports.Sent = nil
	for _, moved := range []links.Link{link(wan0, "wan0"), link(lan0, "lan0")} {
		moved.Moves++
		r.SetLink(moved)
		r.SetLink(moved)
	}
	r.wantChanges(wan0, "TO_EX ff1e::1 []")
	equal(t, fmt.Sprint(r.countSent(lan0, mld.QueryV2), r.countSent(lan1, mld.QueryV2)), "1 0")
}

func TestLocalJoinsAreLearnedButNotTheKernelsOwn(t *testing.T) {
	r := newProxyRig(t)
	report := mld.Message{Type: mld.ReportV2}
	for _, address := range []string{"ff05::2", "ff02::2", "ff02::16", "ff02::1:ff00:5", "ff1e::1"} {
		report.Records = append(report.Records, mld.Record{Type: mld.ToExclude, Group: netip.MustParseAddr(address)})
	}
	r.Receive(lan0, port.Packet{Data: report.Packet(enginetest.Self), Local: true})
	r.Receive(lan1, port.Packet{Data: report.Packet(enginetest.Self), From: link(lan1, "").MAC}) // an echo
	r.Receive(lan1, port.Packet{Data: report.Packet(enginetest.Host), Local: true})              // the packet socket has it too
	equal(t, fmt.Sprint(r.Engine.GroupAddresses("lan0"), r.Engine.GroupAddresses("lan1")), "[ff1e::1] []")
	r.wantChanges(wan0, "TO_EX ff1e::1 []")
}

func TestASharedAddressIsLeftOrElseNamed(t *testing.T) {
	r, shared := newHostRig(t), link(3, "lan2")
	shared.Addresses = []netip.Addr{querier, enginetest.Self}
	r.SetLink(shared)
	query := generalQuery()
	r.Receive(3, port.Packet{Data: query.Packet(querier), From: shared.MAC}) // an echo
	equal(t, r.views("lan2")[0].Address, querier)
	r.Hear(3, querier, query)
	r.Hear(3, querier, query) // the other router's own farewell
	equal(t, r.views("lan2")[0].Querier, enginetest.Self)
	r.Wait(time.Second)
	r.Hear(3, querier, query) // it has stayed after all
	equal(t, r.views("lan2")[0].Querier, querier)
	r.wantNoProblem("lan2")

	r.Ports.Sent = nil
	r.Hear(lan0, enginetest.Self, query)
	r.Hear(lan0, enginetest.Self, query)
	equal(t, r.countSent(lan0, mld.QueryV2), 1)
	r.wantProblem("lan0", cause.None, "fe80::5", "link-local-address")
	r.Wait(255 * time.Second)
	r.wantNoProblem("lan0")
}

func TestAFixedAddressIsWaitedFor(t *testing.T) {
	r, both := newHostRig(t), link(lan0, "lan0")
	reconfigure(r.Rig, on("lan0", func(i *config.Interface) { i.Address = enginetest.Host }))
	if view := r.views("lan0")[0]; view.State != notify.Waiting || !strings.Contains(view.Detail, "address add fe80::100/64 dev lan0") {
		t.Fatalf("the status is %+v", view.Status)
	}
	both.Addresses = append(both.Addresses, enginetest.Host)
	r.SetLink(both)
	equal(t, r.views("lan0")[0].Address, enginetest.Host)
}

func TestAnMLDv1QuerierIsBlamedForRefusedSSMJoins(t *testing.T) {
	r := newHostRig(t)
	r.Hear(lan0, netip.MustParseAddr("fe80::9"), mld.Message{Type: mld.QueryV1})
	r.Hear(lan0, enginetest.Host, mld.Message{Type: mld.ReportV1, Group: netip.MustParseAddr("ff3e::1")})
	r.wantProblem("lan0", cause.NoListener, "fe80::9 is an MLDv1 querier")
	equal(t, r.Logs.FilterMessage("ignored a record").All()[0].ContextMap()["detail"], any(r.views("lan0")[0].Problems[0].Detail))
	r.Wait(260 * time.Second)
	r.wantNoProblem("lan0")
}

func TestASnoopingBridgeIsToldOfTheRouter(t *testing.T) {
	r, bridge := newHostRig(t), link(lan0, "lan0")
	bridge.Bridge = links.Bridge{Name: "br0", RouterMode: links.RouterAutomatic}
	r.SetLink(bridge)
	r.Hear(lan0, querier, generalQuery())
	r.Wait(6 * time.Second)
	equal(t, fmt.Sprint(r.countSent(lan0, mld.Advertisement), r.countSent(lan1, mld.Advertisement)), "3 0")
	r.wantNoProblem("lan0")
	reconfigure(r.Rig, on("lan0", func(i *config.Interface) { i.Discovery = new(false) }))
	equal(t, r.countSent(lan0, mld.Termination), 1)
	r.wantProblem("lan0", cause.NotArriving, "ip link set br0 type bridge mcast_router 2")
}

func TestALinkGoesByTheNameThatIsConfigured(t *testing.T) {
	r, named := newHostRig(t), link(3, "enp1s0")
	named.AltNames = []string{"lan9", "eth0"}
	r.SetLink(named)
	equal(t, r.Engine.InterfaceName(3), "eth0")
	reconfigure(r.Rig, func(c *config.Config) { c.Interfaces = selector.Interfaces{"lan*", "en*"} })
	equal(t, r.Engine.InterfaceName(3), "enp1s0")
	reconfigure(r.Rig, func(c *config.Config) { c.Interfaces = selector.Interfaces{"en*", "lan9"} })
	equal(t, r.Engine.InterfaceName(3), "lan9")
	equal(t, len(r.views("*")), 1)
}

func TestAFailureToSendIsAProblemUntilASendWorks(t *testing.T) {
	r := newHostRig(t)
	r.Ports.SendErr = unix.ENOKEY
	r.Wait(time.Minute)
	r.wantProblem("lan0", cause.InterfaceDown, "AllowedIPs")
	r.Ports.SendErr = nil
	r.Wait(125 * time.Second)
	r.wantNoProblem("lan0")
}

func TestALocalLeaveDoesNotCutOffTheOneHost(t *testing.T) {
	r := newHostRig(t)
	reconfigure(r.Rig, on("lan0", func(i *config.Interface) { i.Router.Leave = membership.ImmediateLeave }))
	r.Report(lan0, mld.ToExclude, group)
	leave := mld.Message{Type: mld.ReportV2, Records: []mld.Record{{Type: mld.ToInclude, Group: group}}}
	r.Receive(lan0, port.Packet{Data: leave.Packet(enginetest.Self), Local: true})
	equal(t, len(r.Engine.GroupAddresses("lan0")), 1)
	r.Report(lan0, mld.ToInclude, group)
	equal(t, len(r.Engine.GroupAddresses("lan0")), 0)
}

func TestTwoNamesOfOneLinkAreExplained(t *testing.T) {
	r, both := newHostRig(t, "uplink"), link(3, "eth0")
	both.AltNames = []string{"uplink"}
	r.SetLink(both)
	r.Wait(0)
	equal(t, r.views("uplink")[0].Detail, "it is another name of eth0: configure only one of the two")
}
