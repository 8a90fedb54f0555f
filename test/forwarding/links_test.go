//go:build guest

package forwarding_test

import (
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/test/harness"
)

func addVLAN(t *testing.T, parent *netlab.Interface, id int) *netlab.Interface {
	t.Helper()
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.ParentIndex = fmt.Sprint(parent.Name, ".", id), parent.Index
	harness.Check(t, parent.Namespace.Netlink.LinkAdd(&netlink.Vlan{LinkAttrs: attrs, VlanId: id}))
	vlan, err := parent.Namespace.Interface(attrs.Name)
	harness.Check(t, err)
	harness.Check(t, vlan.SetUp())
	harness.Check(t, vlan.WaitRunning())
	harness.AddAddress(t, vlan, parent.LinkLocal.String()+"/64")
	return vlan
}

func TestVLANIsALinkApartFromItsParent(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	addVLAN(t, r.lan0.near, 10)
	r.WaitState("lan0.10", client.StateUp, "")
	// The router has no VLAN 20, so nothing may learn from it.
	harness.TapMLD(t, addVLAN(t, r.lan0.host, 20)).Send("fe80::100", harness.Report(mld.ToExclude, "ff1e::20"))
	host := addVLAN(t, r.lan0.host, 10)
	listener := harness.Join(t, host, group)
	r.WaitView(joined("lan0.10"))
	r.wantDelivery(r.wan, sourceA, group, []*netlab.Interface{host}, hosts(r.lan1))
	listener.Leave()
	r.WaitEvents("+ "+joined("lan0.10"), "- "+joined("lan0.10")+": leave")
}

func TestStreamIsForwardedOntoTun(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	if _, err := os.Stat("/dev/net/tun"); err != nil { // The guest has no udev to offer the device before its module is loaded.
		harness.Output(t, r.ns, "modprobe", "tun")
	}
	tun, far := harness.Tun(t, r.ns, "lan9")
	harness.Check(t, tun.SetUp())
	harness.AddAddress(t, tun, "fe80::10/64")
	r.WaitState("lan9", client.StateUp, "")
	report := harness.Report(mld.ToExclude, group)
	_, err := far.Write(report.Packet(netip.MustParseAddr("fe80::100")))
	harness.Check(t, err)
	r.WaitView(joined("lan9"))
	r.send(r.wan, sourceA, group, burst)
	harness.Check(t, far.SetReadDeadline(time.Now().Add(harness.Patience)))
	for got, buffer := 0, make([]byte, 1500); got < burst; {
		n, err := far.Read(buffer)
		harness.Check(t, err)
		if p := (netlab.Packet{Data: buffer[:n]}); p.Source().String() == sourceA && p.Destination().String() == group {
			got++
		}
	}
}

func TestOnlyThe33rdInterfaceIsRefusedUntilASlotIsFree(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for n := 2; n < 31; n++ {
		harness.Connect(t,
			harness.End(r.ns, fmt.Sprint("lan", n), "fe80::10"), harness.End(r.ns, fmt.Sprint("peer", n), ""))
	}
	harness.Eventually(t, "32 slots in use", func() bool { return r.kernelRows("ip6_mr_vif") == 32 })
	extra := r.connect("lan33") // Its index is far above 32.
	r.WaitInterface("lan33", "refused", func(i *mldv1.Interface) bool { return strings.Contains(i.GetForwardingError(), "at most 32") })
	for _, i := range r.Interfaces() {
		if i.GetForwarding() == (i.GetStatus().GetName() == "lan33") {
			t.Errorf("wrong forwarding state: %v", i)
		}
	}
	harness.Join(t, extra.host, group)
	r.WaitView(joined("lan33"))
	r.wantDelivery(r.wan, sourceA, group, nil, hosts(extra))
	harness.Check(t, r.lan1.near.Delete())
	r.WaitInterface("lan33", "forwarding", (*mldv1.Interface).GetForwarding)
	r.wantDelivery(r.wan, sourceA, group, hosts(extra), hosts(r.lan0))
}
