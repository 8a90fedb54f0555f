package harness

import (
	"net/netip"
	"testing"

	"github.com/mld-agent/mld-agent/internal/lab/netlab"
)

// Namespace makes a network namespace.
func Namespace(tb testing.TB) *netlab.Namespace {
	tb.Helper()
	ns, err := netlab.NewNamespace()
	if err != nil {
		tb.Fatalf("%v (run this test through make test-netns or make test-guest)", err)
	}
	tb.Cleanup(ns.Close)
	return ns
}

// End describes an interface for Connect or Attach. An empty linkLocal means no address.
func End(ns *netlab.Namespace, name, linkLocal string) netlab.End {
	end := netlab.End{Namespace: ns, Name: name}
	if linkLocal != "" {
		end.LinkLocal = netip.MustParseAddr(linkLocal)
	}
	return end
}

// Connect makes a veth pair.
func Connect(tb testing.TB, a, b netlab.End) (*netlab.Interface, *netlab.Interface) {
	tb.Helper()
	first, second, err := netlab.Connect(a, b)
	Check(tb, err)
	return first, second
}

// LAN makes a flooding bridge in a namespace of its own.
func LAN(tb testing.TB) *netlab.Bridge {
	tb.Helper()
	bridge, err := Namespace(tb).NewBridge("br0")
	Check(tb, err)
	return bridge
}

// Attach cables end to the bridge.
func Attach(tb testing.TB, bridge *netlab.Bridge, end netlab.End) *netlab.Interface {
	tb.Helper()
	ifc, _, err := bridge.Attach(end)
	Check(tb, err)
	return ifc
}

// Host puts a new namespace on the bridge, and returns its interface, eth0.
func Host(tb testing.TB, bridge *netlab.Bridge, linkLocal string) *netlab.Interface {
	tb.Helper()
	return Attach(tb, bridge, End(Namespace(tb), "eth0", linkLocal))
}

// AddAddress adds an address such as "2001:db8::1/64".
func AddAddress(tb testing.TB, ifc *netlab.Interface, address string) {
	tb.Helper()
	Check(tb, ifc.AddAddress(netip.MustParsePrefix(address)))
}

// Join has the kernel listen to group from any source but the excluded ones.
func Join(tb testing.TB, ifc *netlab.Interface, group string, excluded ...string) *netlab.Listener {
	tb.Helper()
	listener, err := ifc.Join(netip.MustParseAddr(group), addresses(excluded)...)
	Check(tb, err)
	tb.Cleanup(listener.Leave)
	return listener
}

// JoinSources has the kernel listen to group from the given sources only.
func JoinSources(tb testing.TB, ifc *netlab.Interface, group string, sources ...string) *netlab.Listener {
	tb.Helper()
	listener, err := ifc.JoinSources(netip.MustParseAddr(group), addresses(sources)...)
	Check(tb, err)
	tb.Cleanup(listener.Leave)
	return listener
}

// Observe records the group's streams on the wire, without joining.
func Observe(tb testing.TB, ifc *netlab.Interface, group string) *netlab.Receiver {
	tb.Helper()
	receiver, err := ifc.Observe(netip.MustParseAddr(group))
	Check(tb, err)
	tb.Cleanup(receiver.Close)
	return receiver
}

// Send starts a stream. An error that cuts it short fails the test at its end.
func Send(tb testing.TB, ifc *netlab.Interface, stream netlab.Stream) *netlab.Sender {
	tb.Helper()
	sender, err := ifc.Send(stream)
	Check(tb, err)
	tb.Cleanup(func() {
		if err := sender.Stop(); err != nil {
			tb.Error(err)
		}
	})
	return sender
}

// Tap captures and injects packets on the interface.
func Tap(tb testing.TB, ifc *netlab.Interface) *netlab.Tap {
	tb.Helper()
	tap, err := ifc.Tap()
	Check(tb, err)
	tb.Cleanup(func() { _ = tap.Close() })
	return tap
}

func addresses(texts []string) []netip.Addr {
	parsed := make([]netip.Addr, len(texts))
	for i, text := range texts {
		parsed[i] = netip.MustParseAddr(text)
	}
	return parsed
}
