//go:build guest

package explain_test

import (
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/test/harness"
)

// staticOutput starts a router on which a device wants the group, and sends the stream.
func (r *rig) staticOutput(name string) {
	r.run("ip addr add fe80::10/64 dev " + name + " nodad && ip link set " + name + " up")
	r.router(harness.WriteConfig(r.t, "interfaces:\n  - name: "+name+"\n    static-group: [{group-addr: \""+group+"\"}]\n").Flag())
	r.WaitState(name, client.StateUp, "")
	r.send(r.wan.host, sourceA, group)
}

func TestSlowStreamToAnMLDv1Host(t *testing.T) {
	r := newRig(t)
	harness.Check(t, r.lan0.host.Sysctl("force_mld_version", "1"))
	modes["router"](r)
	r.send(r.wan.host, sourceA, group, func(s *netlab.Stream) { s.Interval = time.Second })
	r.want(group, onLan0("delivered"))
	r.dropIn("forward")
	r.want(group, onLan0("firewall"), "forward or postrouting")
}

func TestOutputWhosePortsSendNothing(t *testing.T) {
	for kind, options := range map[string]string{"bridge": "mcast_snooping 0", "bond": "mode active-backup"} {
		t.Run(kind, func(t *testing.T) {
			r := newRig(t)
			r.connect("port0")
			r.run("ip link add out0 type " + kind + " " + options + " && ip link set port0 down && ip link set port0 master out0 && ip link set port0 up")
			r.staticOutput("out0")
			r.want(group, []string{"out0 " + sourceA + " delivered"}, "by port0")
			r.run("tc qdisc add dev port0 root pfifo limit 0")
			r.want(group, []string{"out0 " + sourceA + " firewall"}, "none of its ports")
		})
	}
}

func TestOutputThatDropsWhatItIsHanded(t *testing.T) {
	r := newRig(t)
	r.run("ip link add wg0 type wireguard && ip link set wg0 multicast on")
	r.staticOutput("wg0")
	r.want(group, []string{"wg0 " + sourceA + " interface_down"}, "AllowedIPs")
}

func (r *rig) tun(name string) (*netlab.Interface, *os.File) {
	if _, err := os.Stat("/dev/net/tun"); err != nil { // The guest has no udev to load the module on demand.
		r.run("modprobe tun")
	}
	return harness.Tun(r.t, r.ns, name)
}

func TestTunAsOutput(t *testing.T) {
	r := newRig(t)
	r.tun("tun0")
	r.staticOutput("tun0")
	r.want(group, []string{"tun0 " + sourceA + " delivered"})
	r.run("ip link set tun0 txqueuelen 1") // Nobody reads it, so its queue is now full.
	r.want(group, []string{"tun0 " + sourceA + " firewall"}, "its driver sent 0")
}

func TestTunAsInput(t *testing.T) {
	const source = "2001:db8:7::a"
	r := newRig(t)
	_, far := r.tun("tun0")
	r.run("ip link set tun0 up && ip addr add fe80::10/64 dev tun0 nodad && ip addr add 2001:db8:7::1/64 dev tun0 nodad")
	r.router("--interface=tun0").join(r.lan0, group)
	r.WaitState("tun0", client.StateUp, "")
	// This is a bare IPv6 header with hop limit 9, and eight bytes of no protocol.
	packet := slices.Concat([]byte{0x60, 0, 0, 0, 0, 8, 59, 9},
		netip.MustParseAddr(source).AsSlice(), netip.MustParseAddr(group).AsSlice(), make([]byte, 8))
	go func() {
		for err := error(nil); err == nil; time.Sleep(100 * time.Millisecond) { // It ends when the file is closed.
			_, err = far.Write(packet)
		}
	}()
	r.want(group, []string{"lan0 " + source + " delivered"})
}

func TestBondAsInput(t *testing.T) {
	r := newRig(t)
	active, backup := r.connect("port0"), r.connect("port1")
	r.run("ip link add bond0 up type bond mode active-backup && ip addr add 2001:db8:5::1/64 dev bond0 nodad && " +
		"ip addr add fe80::10/64 dev bond0 nodad && " +
		"for p in port0 port1; do ip link set $p down && ip link set $p master bond0; done")
	r.router("--interface=bond0").join(r.lan0, group)
	r.WaitState("bond0", client.StateUp, "")
	r.send(active.host, "2001:db8:5::a", group)
	r.send(backup.host, "2001:db8:5::b", group)
	r.want(group, []string{"lan0 2001:db8:5::a delivered", "lan0 2001:db8:5::b not_arriving"}, "/proc/net/bonding/bond0")
}

func TestInAVRF(t *testing.T) {
	r := newRig(t)
	r.run("sysctl -w net.ipv6.conf.all.keep_addr_on_down=1 && ip link add red up type vrf table 10 && " +
		"for i in wan0 lan0; do ip link set $i master red && ip addr replace fe80::10/64 dev $i nodad; done")
	r.router("--mrt6-table=10").join(r.lan0, group)
	r.join(r.lan1, group)
	r.flow()
	r.want(group, append(onLan0("delivered"), "lan1 "+sourceA+" interface_down"), "VRF")
	r.send(r.lan1.host, sourceB, group)
	r.want(group+" lan0 "+sourceB, []string{"lan0 " + sourceB + " interface_down"}, "VRF")
	r.dropIn("forward")
	r.want(group+" lan0 "+sourceA, onLan0("firewall"), "forward or postrouting")
}

func TestNoRuleLeadsToTheTable(t *testing.T) {
	r := newRig(t).router("--mrt6-table=1000")
	r.join(r.lan0, group)
	r.send(r.wan.host, sourceA, group)
	r.want(group, onLan0("not_forwarded"), "ip -6 mrule add iif wan0 lookup 1000")
	r.run("ip -6 mrule add iif wan0 lookup 1000")
	r.want(group, onLan0("delivered"))
}
