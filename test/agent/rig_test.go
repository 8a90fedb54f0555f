//go:build netns

package agent_test

import (
	"testing"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/test/harness"
)

const (
	group      = "ff1e::1"
	otherGroup = "ff1e::2"
	ssmGroup   = "ff3e::8000:1"
	sourceA    = "2001:db8::a"
	sourceB    = "2001:db8::b"

	routerAddress = "fe80::10"
	hostAddress   = "fe80::100"

	anySource = "lan0 (*, " + group + ")"
)

// Under quickTimers a report holds for 2.5 s, and a query keeps other routers quiet for 2.25 s.
var quickTimers = []string{"--query-interval=1s", "--query-response-interval=500ms"}

// slowLeave lets a busy machine send and answer every specific query before the group expires.
const slowLeave = "--last-listener-query-interval=1s"

func TestMain(m *testing.M) { harness.RunSideBySide(m, 12) }

// start runs an agent whose hosts answer soon, and whose memberships never time out within a test.
func start(t *testing.T, ns *netlab.Namespace, flags ...string) *harness.Agent {
	t.Helper()
	common := []string{"--forwarding=off", "--query-response-interval=500ms", "--last-listener-query-interval=300ms"}
	return harness.StartAgent(t, ns, append(common, flags...)...)
}

// cable connects a new host to an interface of the router.
func cable(t *testing.T, router *netlab.Namespace, name, address string) (near, host *netlab.Interface) {
	t.Helper()
	return harness.Connect(t, harness.End(router, name, address), harness.End(harness.Namespace(t), "eth0", hostAddress))
}

// rig is an agent on lan0, with one host, a tap at that host and a subscriber.
type rig struct {
	*harness.Agent
	*harness.Subscriber
	lan0, host *netlab.Interface
	wire       *harness.MLDTap
}

func newRig(t *testing.T, flags ...string) *rig {
	t.Helper()
	r := &rig{}
	r.lan0, r.host = cable(t, harness.Namespace(t), "lan0", routerAddress)
	r.wire = harness.TapMLD(t, r.host)
	r.Agent = start(t, r.lan0.Namespace, append([]string{"--interface=lan0"}, flags...)...)
	r.Subscriber = r.Subscribe(client.WatchOptions{})
	return r
}

func startOnLAN(t *testing.T, lan *netlab.Bridge, address string, flags ...string) *harness.Agent {
	t.Helper()
	ifc := harness.Attach(t, lan, harness.End(harness.Namespace(t), "lan0", address))
	return start(t, ifc.Namespace, append([]string{"--interface=lan0"}, flags...)...)
}

func entry(source, group string) string { return "lan0 (" + source + ", " + group + ")" }
