//go:build guest

package networks_test

import (
	"crypto/ecdh"
	"crypto/rand"
	"encoding/binary"
	"net/netip"
	"testing"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/test/harness"
)

// tunnelEnd is a WireGuard device named wg0.
type tunnelEnd struct {
	*netlab.Interface
	key  *ecdh.PrivateKey
	port uint16
}

// newTunnelEnd makes the device in carrier, where its UDP socket stays, and moves it to ns.
func newTunnelEnd(t *testing.T, carrier, ns *netlab.Namespace, port uint16) tunnelEnd {
	t.Helper()
	link := &netlink.Wireguard{LinkAttrs: netlink.NewLinkAttrs()}
	link.Name = "wg0"
	harness.Check(t, carrier.Netlink.LinkAdd(link))
	harness.Check(t, carrier.Netlink.LinkSetNsFd(link, ns.Fd()))
	ifc, err := ns.Interface(link.Name)
	harness.Check(t, err)
	harness.Check(t, ifc.SetUp())
	key, err := ecdh.X25519().GenerateKey(rand.Reader)
	harness.Check(t, err)
	return tunnelEnd{ifc, key, port}
}

// allow does what "wg set" would, which the guest lacks: it adds to the peer's AllowedIPs.
func (e tunnelEnd) allow(t *testing.T, peer tunnelEnd, prefixes ...string) {
	t.Helper()
	endpoint := binary.BigEndian.AppendUint16(nl.Uint16Attr(unix.AF_INET), peer.port)
	endpoint = append(endpoint, 127, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0)
	peers := nl.NewRtAttr(unix.WGDEVICE_A_PEERS|unix.NLA_F_NESTED, nil)
	entry := peers.AddRtAttr(unix.NLA_F_NESTED, nil)
	entry.AddRtAttr(unix.WGPEER_A_PUBLIC_KEY, peer.key.PublicKey().Bytes())
	entry.AddRtAttr(unix.WGPEER_A_ENDPOINT, endpoint)
	allowed := entry.AddRtAttr(unix.WGPEER_A_ALLOWEDIPS|unix.NLA_F_NESTED, nil)
	for _, text := range prefixes {
		prefix, item := netip.MustParsePrefix(text), allowed.AddRtAttr(unix.NLA_F_NESTED, nil)
		item.AddRtAttr(unix.WGALLOWEDIP_A_FAMILY, nl.Uint16Attr(unix.AF_INET6))
		item.AddRtAttr(unix.WGALLOWEDIP_A_IPADDR, prefix.Addr().AsSlice())
		item.AddRtAttr(unix.WGALLOWEDIP_A_CIDR_MASK, nl.Uint8Attr(uint8(prefix.Bits())))
	}
	harness.Check(t, e.Namespace.Do(func() error {
		family, err := netlink.GenlFamilyGet(unix.WG_GENL_NAME)
		if err != nil {
			return err
		}
		request := nl.NewNetlinkRequest(int(family.ID), unix.NLM_F_ACK)
		request.AddData(&nl.Genlmsg{Command: unix.WG_CMD_SET_DEVICE, Version: unix.WG_GENL_VERSION})
		request.AddData(nl.NewRtAttr(unix.WGDEVICE_A_IFINDEX, nl.Uint32Attr(uint32(e.Index))))
		request.AddData(nl.NewRtAttr(unix.WGDEVICE_A_PRIVATE_KEY, e.key.Bytes()))
		request.AddData(nl.NewRtAttr(unix.WGDEVICE_A_LISTEN_PORT, nl.Uint16Attr(e.port)))
		request.AddData(peers)
		_, err = request.Execute(unix.NETLINK_GENERIC, 0)
		return err
	}))
}

func TestWireGuardLinkSaysWhatToAdd(t *testing.T) {
	t.Parallel()
	ns, carrier := harness.Namespace(t), harness.Namespace(t)
	near, far := newTunnelEnd(t, carrier, ns, 51820), newTunnelEnd(t, carrier, harness.Namespace(t), 51821)
	near.allow(t, far, "2001:db8:2::/64")
	far.allow(t, near, "::/0")
	harness.AddAddress(t, far.Interface, hostAddress+"/64")
	_, sender := cable(t, ns, "wan0")
	agent := start(t, ns, "--upstream=wan0", "--interface=wg0", "--query-interval=2s")
	const multicastOn = "ip link set wg0 multicast on"
	agent.WaitState("wg0", client.State(mldv1.InterfaceStatus_STATE_DOWN), multicastOn)
	run(t, ns, multicastOn)
	agent.WaitState("wg0", client.State(mldv1.InterfaceStatus_STATE_WAITING), "ip -6 address add")

	harness.AddAddress(t, near.Interface, agentAddress+"/64")
	got := waitProblem(t, agent, "wg0", problem{cause: "interface_down", cure: "AllowedIPs"})
	needed := []string{"fe80::/64", "ff00::/8"}
	for _, prefix := range needed {
		if !(problem{cure: prefix}).matches(got) {
			t.Errorf("the cure lacks %s", prefix)
		}
	}

	near.allow(t, far, needed...)
	waitNoProblem(t, agent, "wg0")
	send(t, sender, group, 0).waitFlowing(harness.Join(t, far.Interface, group).Receiver)
}
