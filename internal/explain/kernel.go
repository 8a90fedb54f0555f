package explain

import (
	"bytes"
	"fmt"
	"net/netip"
	"os"
	"sync"

	"github.com/vishvananda/netlink"

	"github.com/mld-agent/mld-agent/internal/linux/port"
	"github.com/mld-agent/mld-agent/internal/mroute"
)

// system is what a judge asks the kernel.
type system interface {
	link(ifindex int) link
	entries() ([]mroute.KernelEntry, error)
}

// link describes any interface, the agent's or not.
type link struct {
	name   string
	master int // the ifindex of its bridge or bond, or 0
	// deviceMTU bounds what arrives, and mtu what IPv6 sends. They are 0 if the link is gone.
	deviceMTU, mtu int
	// routes says that the link is in a multicast routing table, whoever owns that.
	routes bool
}

// kernel is the real system. It asks each question once.
type kernel struct {
	group       netip.Addr
	links       map[int]link
	readEntries func() ([]mroute.KernelEntry, error)
}

func newKernel(group netip.Addr) *kernel {
	read := func() ([]mroute.KernelEntry, error) { return mroute.ReadEntries(group) }
	return &kernel{group: group, links: map[int]link{}, readEntries: sync.OnceValues(read)}
}

func (k *kernel) entries() ([]mroute.KernelEntry, error) { return k.readEntries() }

func (k *kernel) link(ifindex int) link {
	if _, known := k.links[ifindex]; !known {
		k.links[ifindex] = k.readLink(ifindex)
	}
	return k.links[ifindex]
}

func (k *kernel) readLink(ifindex int) link {
	device, err := netlink.LinkByIndex(ifindex)
	if err != nil { // it has just gone
		return link{name: fmt.Sprint("interface ", ifindex)}
	}
	attributes := device.Attrs()
	l := link{name: attributes.Name, deviceMTU: attributes.MTU, mtu: attributes.MTU}
	if attributes.Slave == nil || attributes.Slave.SlaveType() != "vrf" {
		l.master = attributes.MasterIndex
	}
	if mtu, err := port.PathMTU(ifindex, k.group); err == nil {
		l.mtu = mtu
	}
	// A kernel without MRT6 lacks the file.
	count, err := os.ReadFile("/proc/sys/net/ipv6/conf/" + l.name + "/mc_forwarding")
	l.routes = err == nil && !bytes.HasPrefix(count, []byte("0"))
	return l
}
