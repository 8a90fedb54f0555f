//go:build netns

package agent_test

import (
	"bytes"
	"encoding/json"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/test/harness"
)

// longHost is as long as a link-local address gets.
const longHost = "fe80::a8bb:ccff:fedd:eeff"

func (r *rig) show(line string) string { return r.CLI(strings.Fields("show " + line)...) }

func TestHistoryWatchAndDebugLogNameTheHost(t *testing.T) {
	t.Parallel()
	const settings = "defaults: {deny: [{groups: [" + otherGroup + "]}]}\n"
	file, began := harness.WriteConfig(t, settings), time.Now().Truncate(time.Second)
	r := newRig(t, file.Flag())
	watch := harness.Start(t, r.lan0.Namespace, harness.Binary(t), "--socket", r.Socket, "watch", "lan0", sourceA)
	watch.WaitLog("synced")
	r.wire.Send(longHost, harness.Report(mld.ToExclude, otherGroup))
	r.wire.Send(longHost, harness.Report(mld.Allow, ssmGroup, sourceB))
	r.wire.Send(longHost, harness.Report(mld.ToExclude, group))
	watch.WaitLog("+ " + anySource + " (" + longHost + ")")
	if strings.Contains(watch.Log(), sourceB) || strings.Contains(r.Log(), "entry added") {
		t.Errorf("watch names another source, or the log has debug lines:\n%s\n%s", watch.Log(), r.Log())
	}

	file.Reload(r.Agent, settings+"log: {level: debug}")
	r.wire.Send(longHost, harness.Report(mld.ToInclude, group))
	watch.WaitLog("- " + anySource + ": leave (" + longHost + ")")
	r.WaitLog("entry removed")
	if !regexp.MustCompile(`entry removed.*` + group + `.*reason\W+leave.*host\W+` + longHost).MatchString(r.Log()) {
		t.Errorf("the debug line lacks its reason or host:\n%s", r.Log())
	}

	var history struct {
		Events []struct {
			Time                              time.Time
			Kind, Group, Source, Host, Reason string
		}
	}
	harness.Check(t, json.Unmarshal([]byte(r.show("history lan0 ff1x::/16 --json")), &history))
	var got []string
	for _, e := range history.Events {
		if e.Host != longHost || e.Reason == "" || e.Time.Before(began) || e.Time.After(time.Now()) {
			t.Errorf("the host, reason or time is wrong in %+v", e)
		}
		got = append(got, e.Kind+" "+e.Source+" "+e.Group)
	}
	if want := []string{"refusal * " + otherGroup, "join * " + group, "leave * " + group}; !slices.Equal(got, want) {
		t.Errorf("the history is %q, want %q", got, want)
	}
	if all := r.show("history"); !strings.Contains(all, "querier: elected, host "+routerAddress) {
		t.Errorf("the history lacks the election:\n%s", all)
	}
}

func TestShowConfigFollowsAReload(t *testing.T) {
	t.Parallel()
	file := harness.WriteConfig(t, "interfaces: [{name: 'lan*', robustness-variable: 3}]")
	r := newRig(t, file.Flag())
	for _, robustness := range []int{3, 4} {
		var config struct {
			Interfaces []struct {
				Name       string
				Robustness int    `json:"robustness-variable"`
				Response   string `json:"query-max-response-time"`
			}
		}
		shown := r.show("config lan0 --json")
		harness.Check(t, json.Unmarshal([]byte(shown), &config))
		if got := config.Interfaces; len(got) != 1 || got[0].Name != "lan0" || got[0].Robustness != robustness || got[0].Response != "500ms" {
			t.Errorf("want lan0 alone, with the flags and a robustness of %d: %s", robustness, shown)
		}
		file.Reload(r.Agent, "interfaces: [{name: 'lan*', robustness-variable: 4}]")
	}
	harness.Output(t, r.lan0.Namespace, harness.Binary(t), "check", "--config", harness.WriteConfig(t, r.show("config")).Path)
}

func TestTablesFitTheScreen(t *testing.T) {
	t.Parallel()
	const source, querier = "2001:db8:1::a", "fe80::1"
	r := newRig(t, harness.WriteConfig(t, "defaults: {explicit-tracking: true}").Flag())
	r.wire.Send(longHost, harness.Report(mld.Allow, ssmGroup, source))
	r.wire.Send(longHost, harness.Report(mld.IsExclude, group, source))
	r.wire.Send(querier, mld.Message{Type: mld.QueryV1, MaxResponseDelay: time.Second})
	r.WaitQuerier("lan0", querier)
	harness.Start(t, r.lan0.Namespace, harness.Binary(t), "join", ssmGroup+"%lan0", "--source", source, "--socket", r.Socket).WaitLog("joined")
	for subject, want := range map[string]string{
		"groups": "not " + source, "listeners": longHost, "joins": source, "history": longHost, "interfaces": "\n  cure: ",
	} {
		table := r.show(subject)
		if !strings.Contains(table, want) || regexp.MustCompile(`exclude|FORWARD|.{81}`).MatchString(table) {
			t.Errorf("show %s lacks %q, is too wide or speaks of modes:\n%s", subject, want, table)
		}
	}
}

func TestAnEmptyAnswerSaysWhy(t *testing.T) {
	t.Parallel()
	ns := harness.Namespace(t)
	cable(t, ns, "lan0", routerAddress)
	cable(t, ns, "wan0", routerAddress)
	down, _ := cable(t, ns, "lan1", routerAddress)
	harness.Check(t, down.SetDown())
	agent := harness.StartAgent(t, ns, "--forwarding=off", "-i", "lan0,lan1", "--upstream=wan0", "--query-response-interval=100s")
	agent.WaitState("lan0", client.StateUp, "")
	agent.WaitState("wan0", client.StateUp, "")
	for line, want := range map[string]string{
		"groups lna0":            `no interface "lna0"; did you mean "lan0"?`,
		"interfaces ethernet":    "it has lan0, lan1, wan0",
		"statistics lna0":        `did you mean "lan0"?`,
		"config lna0":            `did you mean "lan0"?`,
		"groups lan0 ff1e::1":    "lan0 is still learning",
		"groups lan1":            "lan1 is down",
		"groups wan0":            "wan0 is an upstream",
		"listeners lan0":         "tracking is off on lan0",
		"routes":                 "forwarding is off",
		"joins lan0":             "joins only on an upstream",
		"history lan0 ff1e::999": "no such event",
	} {
		var stderr bytes.Buffer
		cmd := exec.CommandContext(t.Context(), harness.Binary(t), strings.Fields("--json --socket "+agent.Socket+" show "+line)...)
		cmd.Stderr = &stderr
		if stdout, err := cmd.Output(); err != nil || !json.Valid(stdout) || !strings.Contains(stderr.String(), want) {
			t.Errorf("show %s: %v with %q and %q, want success with %q", line, err, stdout, &stderr, want)
		}
	}
	harness.Start(t, ns, harness.Binary(t), "watch", "ff02::fb", "--socket", agent.Socket).WaitLog("link-scope groups are left out")
}

func TestShowInterfacesNamesTheRole(t *testing.T) {
	t.Parallel()
	const querier = "fe80::1"
	file := harness.WriteConfig(t, "")
	r := newRig(t, file.Flag())
	wantRow := func(role, querier string) {
		t.Helper()
		row := regexp.MustCompile(`(?m)^lan0 +up.* ` + role + ` +` + querier + ` `)
		harness.Eventually(t, "the role "+role, func() bool { return row.MatchString(r.show("int")) })
	}
	wantRow("querier", routerAddress)
	r.wire.Send(querier, mld.Message{Type: mld.QueryV2, MaxResponseDelay: time.Second})
	wantRow("non-querier", querier)
	file.Reload(r.Agent, "defaults: {passive: true}")
	wantRow("passive", `\S+`)
}
