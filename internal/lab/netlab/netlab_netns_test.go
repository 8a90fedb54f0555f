//go:build netns

package netlab_test

import (
	"bytes"
	"errors"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/test/harness"
)

var (
	group   = netip.MustParseAddr("ff1e::1")
	sourceA = netip.MustParseAddr("2001:db8::a")
	sourceB = netip.MustParseAddr("2001:db8::b")
)

func TestListenersFilterWhatTheWireCarries(t *testing.T) {
	t.Parallel()
	lan := harness.LAN(t)
	sender := harness.Host(t, lan, "fe80::1")
	excluding := harness.Join(t, harness.Host(t, lan, "fe80::2"), "ff1e::1", "2001:db8::a")
	including := harness.JoinSources(t, harness.Host(t, lan, "fe80::3"), "ff1e::1", "2001:db8::a")
	wire := harness.Observe(t, harness.Host(t, lan, ""), "ff1e::1")

	want := netlab.Arrivals{5, 6, 7}
	for _, source := range []netip.Addr{sourceA, sourceB, sourceA} {
		harness.Check(t, harness.Send(t, sender, netlab.Stream{Group: group, Source: source, First: 5, Count: 3}).Wait())
	}
	harness.Eventually(t, "the streams", func() bool {
		return slices.Equal(excluding.From(sourceB), want) && slices.Equal(wire.From(sourceB), want) &&
			slices.Equal(including.From(sourceA).Duplicates(), want) && len(wire.From(sourceA)) == 6
	})
	if e, i := excluding.Sources(), including.Sources(); len(e) != 1 || len(i) != 1 {
		t.Errorf("the listeners heard %v and %v, want one source each", e, i)
	}
}

func TestTapSeesTheKernelJoinAndLeave(t *testing.T) {
	t.Parallel()
	router, host := harness.Connect(t,
		harness.End(harness.Namespace(t), "eth0", ""), harness.End(harness.Namespace(t), "eth0", "fe80::2"))
	harness.Check(t, host.ForceMLDVersion(1))
	tap := harness.Tap(t, router)
	const report, done, typeOffset = 131, 132, 48
	await := func(kind byte) netlab.Packet {
		return readUntil(t, tap, func(p netlab.Packet) bool {
			return bytes.HasSuffix(p.Data, group.AsSlice()) && p.Data[typeOffset] == kind
		})
	}

	listener := harness.Join(t, host, "ff1e::1")
	p := await(report)
	if p.Source() != host.LinkLocal || p.Outgoing || time.Since(p.Time).Abs() > time.Minute {
		t.Errorf("report = %+v, want a recent, incoming one from %v", p, host.LinkLocal)
	}
	listener.Leave()
	await(done)

	hostTap := harness.Tap(t, host)
	harness.Check(t, tap.Inject(p.Data))
	readUntil(t, hostTap, func(got netlab.Packet) bool { return !got.Outgoing && bytes.Equal(got.Data, p.Data) })

	harness.Check(t, tap.SetReadDeadline(time.Now()))
	if _, err := tap.Read(); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("Read past the deadline: %v", err)
	}
}

func readUntil(t *testing.T, tap *netlab.Tap, match func(netlab.Packet) bool) netlab.Packet {
	t.Helper()
	harness.Check(t, tap.SetReadDeadline(time.Now().Add(harness.Patience)))
	for {
		p, err := tap.Read()
		harness.Check(t, err)
		if match(p) {
			return p
		}
	}
}

func TestAddressesAndRoutes(t *testing.T) {
	t.Parallel()
	ns := harness.Namespace(t)
	a, b := harness.Connect(t, harness.End(ns, "a", "fe80::1"), harness.End(ns, "b", ""))
	for ifc, want := range map[*netlab.Interface]int{a: 1, b: 0} {
		got, err := ns.Netlink.AddrList(ifc.Link(), netlink.FAMILY_V6)
		if err != nil || len(got) != want {
			t.Errorf("%s has addresses %v, %v; want %d", ifc.Name, got, err, want)
		}
	}
	prefix := netip.MustParsePrefix("2001:db8::/64")
	for _, ifc := range []*netlab.Interface{a, b} {
		harness.Check(t, ifc.SetRoute(prefix, netip.Addr{}))
		routes, err := ns.Netlink.RouteGet(sourceA.AsSlice())
		if err != nil || routes[0].LinkIndex != ifc.Index {
			t.Errorf("route = %v, %v; want it through %s", routes, err, ifc.Name)
		}
	}
	harness.Check(t, b.RemoveRoute(prefix))
	if routes, err := ns.Netlink.RouteGet(sourceA.AsSlice()); err == nil {
		t.Errorf("route %v is still there", routes)
	}
}

func TestProcessRunsInItsNamespace(t *testing.T) {
	t.Parallel()
	ns := harness.Namespace(t)
	_, err := ns.NewBridge("only-here")
	harness.Check(t, err)
	cat := harness.Start(t, ns, "cat", "/proc/self/net/dev")
	if code := cat.ExitCode(); code != 0 || !strings.Contains(cat.Log(), "only-here") {
		t.Errorf("cat ended with %d, want 0 and the bridge listed", code)
	}
	if _, err := ns.Start(exec.Command("/no/such/program")); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("starting a missing program: %v", err)
	}
}

func TestStopKillsAProcessThatIgnoresIt(t *testing.T) {
	t.Parallel()
	stubborn := harness.Start(t, harness.Namespace(t), "sh", "-c", "trap '' TERM; echo ready; exec sleep 60")
	stubborn.WaitLog("ready")
	if err := stubborn.Process.Stop(10 * time.Millisecond); err == nil || !stubborn.Exited() {
		t.Errorf("Stop = %v, exited = %v; want an error and an exit", err, stubborn.Exited())
	}
}
