package demo

import (
	"errors"
	"net/netip"

	"github.com/mld-agent/mld-agent/internal/lab/netlab"
)

const diagram = `    sources A and B             A is 2001:db8::a, B is 2001:db8::b
          |
        wan0
      router 1      router 2
        lan0          lan0
       fe80::1       fe80::2
          |             |
    ======+======+======+======+======  LAN
                 |             |
              host 1        host 2`

var (
	sourceA        = netip.MustParseAddr("2001:db8::a")
	sourceB        = netip.MustParseAddr("2001:db8::b")
	anySourceGroup = netip.MustParseAddr("ff1e::1")
	ssmGroup       = netip.MustParseAddr("ff3e::8000:1")
)

// network is what diagram shows. Each field is a machine's interface on the LAN, but for sources.
type network struct {
	router1, router2, host1, host2, sources *netlab.Interface

	namespaces []*netlab.Namespace
}

func (n *network) build() error {
	lan, err := n.newNamespace()
	if err != nil {
		return err
	}
	bridge, err := lan.NewBridge("br0")
	if err != nil {
		return err
	}
	var errs []error
	attach := func(name, linkLocal string) (ifc *netlab.Interface) {
		ns, err := n.newNamespace()
		if err == nil {
			ifc, _, err = bridge.Attach(netlab.End{Namespace: ns, Name: name, LinkLocal: netip.MustParseAddr(linkLocal)})
		}
		errs = append(errs, err)
		return ifc
	}
	n.router1, n.router2 = attach("lan0", "fe80::1"), attach("lan0", "fe80::2")
	n.host1, n.host2 = attach("eth0", "fe80::101"), attach("eth0", "fe80::102")
	if err := errors.Join(errs...); err != nil {
		return err
	}
	return n.connectSources()
}

func (n *network) connectSources() error {
	ns, err := n.newNamespace()
	if err != nil {
		return err
	}
	wan, sources, err := netlab.Connect(
		netlab.End{Namespace: n.router1.Namespace, Name: "wan0", LinkLocal: n.router1.LinkLocal},
		netlab.End{Namespace: ns, Name: "eth0"},
	)
	if err != nil {
		return err
	}
	n.sources = sources
	// The route that comes with this address passes the reverse-path check for both sources.
	return wan.AddAddress(netip.MustParsePrefix("2001:db8::1/64"))
}

func (n *network) newNamespace() (*netlab.Namespace, error) {
	ns, err := netlab.NewNamespace()
	if err == nil {
		n.namespaces = append(n.namespaces, ns)
	}
	return ns, err
}

func (n *network) close() {
	for _, ns := range n.namespaces {
		ns.Close()
	}
}
