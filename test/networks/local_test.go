//go:build netns

package networks_test

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/test/harness"
)

func TestLocalProgramJoinsAndLeavesLikeAHost(t *testing.T) {
	t.Parallel()
	for version, want := range map[int]struct{ join, leave func(harness.Heard) bool }{
		1: {olderMessage(mld.ReportV1, group), olderMessage(mld.Done, group)},
		2: {record(mld.ToExclude, group), record(mld.ToInclude, group)},
	} {
		t.Run(fmt.Sprint("v", version), func(t *testing.T) {
			t.Parallel()
			ns := harness.Namespace(t)
			_, provider := cable(t, ns, "wan0")
			lan0, _ := cable(t, ns, "lan0")
			harness.Check(t, lan0.ForceMLDVersion(version))
			above := harness.TapMLD(t, provider)
			agent := start(t, ns, noForwarding, "--upstream=wan0", "--interface=lan0", fmt.Sprint("--mld-version=", version))
			events := agent.Subscribe(client.WatchOptions{})

			listener := harness.Join(t, lan0, group)
			events.WaitView(joined("lan0"))
			above.Wait(1, want.join)
			listener.Leave()
			events.WaitEvents("+ "+joined("lan0"), "- "+joined("lan0")+": "+client.ReasonLeave.String())
			above.Wait(1, want.leave)
		})
	}
}

func TestLocalProgramIsLearnedAtTheStartAndOutlastsAHost(t *testing.T) {
	t.Parallel()
	for version := 1; version <= 2; version++ {
		t.Run(fmt.Sprint("v", version), func(t *testing.T) {
			t.Parallel()
			lan0, host := cable(t, harness.Namespace(t), "lan0")
			harness.Check(t, lan0.ForceMLDVersion(version))
			harness.Check(t, lan0.Sysctl(fmt.Sprintf("mldv%d_unsolicited_report_interval", version), "10"))
			wire := harness.TapMLD(t, host)
			isReport := func(h harness.Heard) bool {
				return olderMessage(mld.ReportV1, group)(h) || record(mld.ToExclude, group)(h)
			}
			harness.Join(t, lan0, group)
			wire.Wait(2, isReport) // From now on, only a query makes the kernel report.
			agent := start(t, lan0.Namespace, noForwarding, "--interface=lan0", fmt.Sprint("--mld-version=", version))
			events := agent.Subscribe(client.WatchOptions{})
			events.WaitView(joined("lan0"))

			leave := harness.Report(mld.ToInclude, group)
			if version == 1 {
				leave = mld.Message{Type: mld.Done, Group: leave.Records[0].Group}
			}
			wire.Send(hostAddress, leave)
			wire.Wait(1, harness.Queries(agentAddress, group))
			harness.Consistently(t, "the group stays", time.Second, func() bool { return len(events.Events()) == 1 })
		})
	}
}

func TestKernelsOwnRouterGroupsAreNotListeners(t *testing.T) {
	t.Parallel()
	const siteRouters = "ff05::2"
	ns := harness.Namespace(t)
	_, provider := cable(t, ns, "wan0")
	lan0, host := cable(t, ns, "lan0")
	above, below := harness.TapMLD(t, provider), harness.TapMLD(t, host)
	agent := start(t, ns, noForwarding, quickQueries, "--upstream=wan0", "--interface=lan0")
	events := agent.Subscribe(client.WatchOptions{})
	harness.Check(t, lan0.Sysctl("forwarding", "1"))
	below.Wait(1, record(mld.IsExclude, siteRouters))

	harness.Join(t, lan0, group) // Once this is through, so is all that the kernel reported before.
	above.Wait(1, record(mld.ToExclude, group))
	events.WaitEvents("+ " + joined("lan0"))
	if joins := agent.CLI("show", "joins"); strings.Contains(joins, siteRouters) || len(above.Heard(record(mld.ToExclude, siteRouters))) > 0 {
		t.Errorf("%s was joined upstream:\n%s", siteRouters, joins)
	}
}

func TestJoinWarnsOfAnSSMGroupWithoutASource(t *testing.T) {
	t.Parallel()
	wan0, provider := cable(t, harness.Namespace(t), "wan0")
	wire := harness.TapMLD(t, provider)
	agent := start(t, wan0.Namespace, noForwarding, "--upstream=wan0")
	for _, c := range []struct {
		args  []string
		sent  mld.RecordType
		warns bool
	}{
		{[]string{"ff3e::7"}, mld.ToExclude, true},
		{[]string{"ff35::8", "--exclude", source}, mld.ToExclude, true},
		{[]string{"ff3e::9", "--include", source}, mld.Allow, false},
		{[]string{group}, mld.ToExclude, false},
	} {
		var stderr strings.Builder
		cmd := exec.Command(harness.Binary(t), append([]string{"join", "--socket", agent.Socket, "--interface=wan0"}, c.args...)...)
		cmd.Stderr = &stderr
		join := harness.StartCommand(t, wan0.Namespace, cmd)
		join.WaitLog("joined " + c.args[0])
		wire.Wait(1, record(c.sent, c.args[0]))
		join.Stop()
		if strings.Contains(stderr.String(), "--include") != c.warns {
			t.Errorf("join %v printed %q on standard error; want a warning: %v", c.args, &stderr, c.warns)
		}
	}
}
