//go:build netns || guest

// Package networks_test runs the agent on links as people really have them: with a lowered MTU,
// shared addresses, bonds, snooping bridges, tunnels and other queriers.
package networks_test

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/test/harness"
)

const (
	group    = "ff1e::1"
	ssmGroup = "ff3e::8000:1"
	source   = "2001:db8:1::a"

	// lowAddress beats agentAddress in an election.
	lowAddress   = "fe80::1"
	agentAddress = "fe80::10"
	hostAddress  = "fe80::100"
)

func TestMain(m *testing.M) { harness.RunSideBySide(m, 4) }

// start runs an agent whose hosts answer soon, and whose joins are not repeated for long. A late
// repeat would hide a report that is missing.
func start(tb testing.TB, ns *netlab.Namespace, flags ...string) *harness.Agent {
	tb.Helper()
	common := []string{"--query-response-interval=500ms", "--last-listener-query-interval=300ms", "--unsolicited-report-interval=10ms"}
	return harness.StartAgent(tb, ns, append(common, flags...)...)
}

// cable connects an interface of the agent's namespace to a new host.
func cable(tb testing.TB, ns *netlab.Namespace, name string) (near, far *netlab.Interface) {
	tb.Helper()
	return harness.Connect(tb, harness.End(ns, name, agentAddress), harness.End(harness.Namespace(tb), "eth0", hostAddress))
}

// plug cables end to the bridge, and returns the new interface and the bridge's port.
func plug(tb testing.TB, bridge *netlab.Bridge, end netlab.End) (ifc, port *netlab.Interface) {
	tb.Helper()
	ifc, port, err := bridge.Attach(end)
	harness.Check(tb, err)
	return ifc, port
}

func snoopingBridge(tb testing.TB, ns *netlab.Namespace, name string) *netlab.Bridge {
	tb.Helper()
	bridge, err := ns.NewSnoopingBridge(name)
	harness.Check(tb, err)
	return bridge
}

// echoingLink returns an interface whose switch sends its packets back to it, and a host on that switch.
func echoingLink(t *testing.T, ns *netlab.Namespace, name string) (near, host *netlab.Interface) {
	t.Helper()
	lan := harness.LAN(t)
	near, port := plug(t, lan, harness.End(ns, name, agentAddress))
	harness.Check(t, port.Namespace.Netlink.LinkSetHairpin(port.Link(), true))
	return near, harness.Host(t, lan, hostAddress)
}

// run runs a command line whose words are separated by spaces.
func run(tb testing.TB, ns *netlab.Namespace, line string) string {
	tb.Helper()
	words := strings.Fields(line)
	return harness.Output(tb, ns, words[0], words[1:]...)
}

func joined(name string) string { return name + " (*, " + group + ")" }

// record matches an MLDv2 report with a record of this kind for the group.
func record(kind mld.RecordType, group string) func(harness.Heard) bool {
	return func(h harness.Heard) bool {
		return slices.ContainsFunc(h.Records, func(r mld.Record) bool { return r.Type == kind && r.Group.String() == group })
	}
}

// briskQuery is a General Query whose sender counts as gone after some two seconds of silence.
var briskQuery = mld.Message{Type: mld.QueryV2, MaxResponseDelay: 100 * time.Millisecond, Robustness: 2, QueryInterval: time.Second}

func queryFrom(address string) []byte { return briskQuery.Packet(netip.MustParseAddr(address)) }

// keepSending injects the packet five times a second, until stop is called or the test ends.
func keepSending(tb testing.TB, ifc *netlab.Interface, packet []byte) (stop func()) {
	tb.Helper()
	tap := harness.Tap(tb, ifc)
	harness.Check(tb, tap.Inject(packet))
	stopped := make(chan struct{})
	var sending sync.WaitGroup
	sending.Go(func() {
		for ticks := time.Tick(200 * time.Millisecond); ; {
			select {
			case <-stopped:
				return
			case <-ticks:
				if err := tap.Inject(packet); err != nil {
					tb.Error(err)
				}
			}
		}
	})
	stop = sync.OnceFunc(func() {
		close(stopped)
		sending.Wait()
	})
	tb.Cleanup(stop)
	return stop
}

// problem describes an entry of Interface.problems. Its detail and cure are parts of the real ones,
// and an empty field matches anything.
type problem struct{ cause, detail, cure string }

func (p problem) matches(got *mldv1.Problem) bool {
	return (p.cause == "" || got.GetCause() == p.cause) && strings.Contains(got.GetDetail(), p.detail) && strings.Contains(got.GetCure(), p.cure)
}

// waitProblem waits for the problem, and requires the same words in "show" and once in the log.
func waitProblem(t *testing.T, agent *harness.Agent, name string, want problem) *mldv1.Problem {
	t.Helper()
	problems := agent.WaitInterface(name, "troubled by "+strings.Join([]string{want.cause, want.detail, want.cure}, " / "),
		func(i *mldv1.Interface) bool { return slices.ContainsFunc(i.GetProblems(), want.matches) }).GetProblems()
	got := problems[slices.IndexFunc(problems, want.matches)]
	says := func(text string) bool { return holds(text, got.GetDetail()) && holds(text, got.GetCure()) }
	for _, command := range [][]string{{"show", "interfaces"}, {"show", "interfaces", "--json"}} {
		if output := agent.CLI(command...); !says(strings.Join(strings.Fields(output), " ")) { // The table wraps its lines.
			t.Errorf("%v lacks the problem:\n%s", command, output)
		}
	}
	// The line about a refused join may quote the problem as its reason.
	announces := func(line string) bool { return says(line) && !strings.Contains(line, "ignored a record") }
	harness.Eventually(t, "the problem in the log", func() bool { return len(logLines(agent, announces)) > 0 })
	if lines := logLines(agent, announces); len(lines) != 1 {
		t.Errorf("the problem is logged %d times, want once", len(lines))
	}
	return got
}

// holds reports whether text has the words, as they are or escaped for a quoted string.
func holds(text, words string) bool {
	quoted := strconv.Quote(words)
	return strings.Contains(text, words) || strings.Contains(text, quoted[1:len(quoted)-1])
}

func logLines(agent *harness.Agent, match func(string) bool) []string {
	return slices.DeleteFunc(strings.Split(agent.Log(), "\n"), func(line string) bool { return !match(line) })
}

func waitNoProblem(t *testing.T, agent *harness.Agent, name string) {
	t.Helper()
	agent.WaitInterface(name, "free of problems", func(i *mldv1.Interface) bool { return len(i.GetProblems()) == 0 })
}
