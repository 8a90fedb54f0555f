//go:build netns

package agent_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/test/harness"
)

// joinRig is an agent whose upstream, wan0, leads to a bridge querier.
type joinRig struct {
	*bridgeQuerier
	agent   *harness.Agent
	wire    *harness.MLDTap
	version int
}

func newJoinRig(t *testing.T, version int, flags ...string) *joinRig {
	t.Helper()
	r := &joinRig{bridgeQuerier: newBridgeQuerier(t)}
	r.wire = harness.TapMLD(t, r.wan0)
	// A late repeat of a join would hide a missing answer to a query.
	harness.Check(t, r.wan0.Sysctl("mldv1_unsolicited_report_interval", "10"))
	harness.Check(t, r.wan0.Sysctl("mldv2_unsolicited_report_interval", "10"))
	r.agent = start(t, r.wan0.Namespace, append([]string{"--upstream=wan0", "--unsolicited-report-interval=10ms"}, flags...)...)
	r.speak(version)
	if version == 2 {
		// The kernel's answer covers what it has joined by then. Coming after a BLOCK, it would
		// renew the source within the second that the bridge waits before it asks.
		r.wire.Wait(1, isCurrentStateReport)
	}
	return r
}

func isCurrentStateReport(h harness.Heard) bool {
	return h.Source.String() == hostAddress && slices.ContainsFunc(h.Records, func(r mld.Record) bool { return r.Type == mld.IsExclude })
}

func inBothVersions(t *testing.T, name string, test func(*testing.T, *joinRig)) {
	for version := 1; version <= 2; version++ {
		t.Run(fmt.Sprintf("%s, v%d", name, version), func(t *testing.T) {
			t.Parallel()
			test(t, newJoinRig(t, version))
		})
	}
}

// speak has the bridge query in a version, and waits for the agent to follow.
func (r *joinRig) speak(version int) {
	r.t.Helper()
	r.version = version
	r.query(version)
	r.wire.Wait(1, harness.Queries(bridgeAddress, ""))
	r.agent.WaitInterface("wan0", fmt.Sprint("version ", version), func(i *mldv1.Interface) bool {
		return int(i.GetStatus().GetVersion()) == version
	})
}

func (r *joinRig) join(group string, flags ...string) *harness.Process {
	r.t.Helper()
	args := append([]string{"join", "--socket", r.agent.Socket, "--interface=wan0", group}, flags...)
	process := harness.Start(r.t, r.wan0.Namespace, harness.Binary(r.t), args...)
	process.WaitLog("joined " + group)
	return process
}

// seenAs returns what the bridge makes of a filter in its present version.
func (r *joinRig) seenAs(filter string) string {
	if r.version == 1 {
		return "joined"
	}
	return filter
}

func TestBridgeLearnsJoinsAndLeaves(t *testing.T) {
	t.Parallel()
	inBothVersions(t, "join", func(_ *testing.T, r *joinRig) {
		stopped := r.join(group)
		killed := r.join(ssmGroup, "--include", sourceA, "--include", sourceB)
		orphaned := r.join(otherGroup, "--exclude", sourceB)
		r.waitFilter(group, r.seenAs("exclude []"))
		r.waitFilter(ssmGroup, r.seenAs("include ["+sourceA+" "+sourceB+"]"))
		r.waitFilter(otherGroup, r.seenAs("exclude ["+sourceB+"]"))

		// Left alone, the bridge would keep an entry for 260 s.
		stopped.Stop()
		killed.Kill()
		r.waitFilter(group, "none")
		r.waitFilter(ssmGroup, "none")
		r.waitFilter(otherGroup, r.seenAs("exclude ["+sourceB+"]"))
		r.agent.Stop()
		r.waitFilter(otherGroup, "none")
		harness.WantFailure(r.t, orphaned, 1, "the agent has gone")
	})
}

func TestJoinFallsBackToMLDv1AndReturns(t *testing.T) {
	t.Parallel()
	r := newJoinRig(t, 2, quickTimers...)
	r.set("mcast_query_interval 100 mcast_startup_query_interval 100 mcast_membership_interval 250")
	r.speak(2)
	r.wire.Wait(1, func(h harness.Heard) bool { return h.Type == mld.QueryV2 && h.QueryInterval == time.Second })
	r.join(group, "--include", sourceA)
	r.waitFilter(group, "include ["+sourceA+"]")

	r.speak(1)
	r.wire.Wait(3, func(h harness.Heard) bool { return h.Type == mld.ReportV1 && h.Group.String() == group })
	r.waitFilter(group, "joined")

	r.speak(2)
	r.waitFilter(group, "include ["+sourceA+"]")
	harness.Consistently(t, "answers keep the group", 3*time.Second, func() bool { return r.filter(group) != "none" })
}

func TestAgentAndKernelDoNotCancelEachOther(t *testing.T) {
	t.Parallel()
	for _, first := range []string{"agent", "kernel"} {
		inBothVersions(t, first+" leaves first", func(t *testing.T, r *joinRig) {
			filters := map[string]string{group: r.seenAs("exclude []"), otherGroup: r.seenAs("include [" + sourceA + "]")}
			leaves := [][]func(){
				{r.join(group).Stop, r.join(otherGroup, "--include", sourceA).Stop},
				{harness.Join(t, r.wan0, group).Leave, harness.JoinSources(t, r.wan0, otherGroup, sourceA).Leave},
			}
			if first == "kernel" {
				slices.Reverse(leaves)
			}
			held := func() bool { return r.filter(group) == filters[group] && r.filter(otherGroup) == filters[otherGroup] }
			harness.Eventually(t, "both groups", held)
			harness.Consistently(t, "the joins are repeated", 200*time.Millisecond, held)

			for _, leave := range leaves[0] {
				leave()
			}
			for address := range filters {
				r.wire.Wait(1, harness.Queries(bridgeAddress, address))
			}
			harness.Consistently(t, "the groups outlast the bridge's 2 s of queries", 3*time.Second, held)

			for _, leave := range leaves[1] {
				leave()
			}
			for address := range filters {
				r.waitFilter(address, "none")
			}
		})
	}
}

func TestJoinExitsWhenAReloadCostsItAJoin(t *testing.T) {
	t.Parallel()
	const before = "interfaces: [{name: lan7}]"
	for after, cause := range map[string]string{
		"interfaces: [{name: lan7, deny: [{groups: [" + group + "]}]}]":      "ended the join of " + group + " on lan7: the interface's allow and deny lists",
		"interfaces: [{name: lan7, deny: [{sources: ['" + sourceA + "']}]}]": "narrowed the join of " + group,
		"upstreams: [{name: lan7}]":                                          "has changed its role",
		"interfaces: [{name: lan8}]":                                         "does not run on that interface",
	} {
		file, ns := harness.WriteConfig(t, before), harness.Namespace(t)
		agent := start(t, ns, file.Flag())
		join := harness.Start(t, ns, harness.Binary(t), "join", "--socket", agent.Socket, "lan7", group, "--include", sourceA+","+sourceB)
		join.WaitLog("joined " + group)
		file.Reload(agent, after)
		harness.WantFailure(t, join, 1, cause)
	}
}

func TestEverySocketLearnsOfALossAndKeepsItsOtherJoins(t *testing.T) {
	t.Parallel()
	file := harness.WriteConfig(t, "")
	r := newJoinRig(t, 2, file.Flag())
	agent, err := client.New(r.agent.Socket)
	harness.Check(t, err)
	defer agent.Close()
	losses := make(chan client.LostJoin, 1)
	open := func(lost func(client.LostJoin), groups ...string) *client.Socket {
		socket, err := agent.OpenSocket(t.Context())
		harness.Check(t, err)
		socket.OnLoss(lost)
		for _, address := range groups {
			harness.Check(t, socket.Join("wan0", netip.MustParseAddr(address)))
		}
		return socket
	}
	open(func(loss client.LostJoin) { losses <- loss }, group, "ff1e::a")
	unasking, emptied := open(nil, group, "ff1e::b"), open(nil, group)
	r.waitFilter(group, "exclude []")

	file.Reload(r.agent, "defaults: {deny: [{groups: ["+group+"]}]}")
	if loss := <-losses; loss.Group.String() != group || loss.Interface != "wan0" || status.Code(loss.Cause) != codes.PermissionDenied {
		t.Errorf("the loss is %+v", loss)
	}
	if err := emptied.Wait(); status.Code(err) != codes.PermissionDenied {
		t.Errorf("the socket without joins ended with %v", err)
	}
	var warning string
	unasking.OnWarning(func(text string) { warning = text })
	harness.Check(t, unasking.Join("wan0", netip.MustParseAddr("ff1e::c")))
	if !strings.Contains(warning, "ended the join of "+group) {
		t.Errorf("the warning is %q", warning)
	}
	r.waitFilter(group, "none")
	for _, kept := range []string{"ff1e::a", "ff1e::b", "ff1e::c"} {
		r.waitFilter(kept, "exclude []")
	}
}
