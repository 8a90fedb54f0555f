package main

import (
	"bufio"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/lab/baseline"
)

func TestBaselineFlags(t *testing.T) {
	help := func(command []string) string { return outputOf(t, 0, strings.Join(command[1:], " "), "--help") }
	baseline.Check(t, "flags-agent.txt", baseline.Flags(help, "mld-agent"))
}

// configWithEveryList makes check print the keys inside list items too. It prints all other keys unasked.
const configWithEveryList = `
defaults:
  allow: [{groups: ["ff3e::/32"], sources: ["2001:db8::/48"]}]
  deny: [{groups: ["ff3e::bad"], sources: ["2001:db8::bad"]}]
  ssm-map: [{groups: ["ff3e::/32"], sources: ["2001:db8::a"]}]
  static-group: [{group-addr: "ff3e::1", source-addr: "2001:db8::a"}]
interfaces: [{name: lan0}]
upstreams: [{name: wan0, groups: ["ff3e::/32"], sources: ["2001:db8::/48"]}]
`

func TestBaselineConfigKeys(t *testing.T) {
	var printed struct{ Config json.RawMessage }
	decodeJSON(t, outputOf(t, 0, "check --json", configFileWith(t, configWithEveryList)), &printed)
	// A key counts only if it is also read. JSON is valid YAML.
	outputOf(t, 0, "check", configFileWith(t, string(printed.Config)))
	keys := baseline.Fields(t, "", string(printed.Config))

	// The defaults section is never printed, so each key of an interface is tried there.
	var config struct{ Interfaces []map[string]json.RawMessage }
	decodeJSON(t, string(printed.Config), &config)
	for _, entry := range config.Interfaces {
		for key, value := range entry {
			file := `{"interfaces": ["lan0"], "defaults": {"` + key + `": ` + string(value) + `}}`
			if _, _, exit := runCommandLine(t, "check", configFileWith(t, file)); exit == 0 {
				keys = append(keys, baseline.Fields(t, "", file)...)
			}
		}
	}
	baseline.Check(t, "config-keys.txt", keys)
}

func TestBaselineJSONFields(t *testing.T) {
	var fields []string
	add := func(command, output string) { fields = append(fields, baseline.Fields(t, command+" ", output)...) }

	socket := cannedAgent{watch: watchWithEveryField}.serve(t)
	for _, subject := range []string{"interfaces", "groups", "listeners", "joins", "routes", "statistics", "history"} {
		add("show "+subject, outputOf(t, 0, "show "+subject+" --json --socket", socket))
	}
	add("explain", outputOf(t, 0, "explain ff1e::1 --json --socket", socket))
	add("watch", startUntil(t, `:"-"`, "watch", "--json", "--socket", socket))
	add("replay", outputOf(t, 0, "replay --json", captureFile(t, storyCapture(t, 1500))))
	add("check", outputOf(t, 0, "check --json", configFileWith(t, "interfaces: [lan0]")))
	add("check", outputOf(t, exitFailure, "check --json", configFileWith(t, "interfaces: [{name: lan0, version: 0}]")))
	status, _ := startFeed(t)
	add("frr status", status)

	// The config's keys, which show config prints too, have a baseline of their own. The canned agent makes up its packet types.
	fields = slices.DeleteFunc(fields, regexp.MustCompile(`^check \.config\.|\.received\.`).MatchString)
	baseline.Check(t, "json-agent.txt", fields)
}

func TestBaselineFeedMetrics(t *testing.T) {
	_, address := startFeed(t)
	response, err := http.Get("http://" + address + "/metrics")
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	scrape, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	var names []string
	labelValue, labelName := regexp.MustCompile(`="[^"]*"`), regexp.MustCompile(`\w+`)
	for _, series := range regexp.MustCompile(`(?m)^(mld_\w+)({.*})? `).FindAllStringSubmatch(string(scrape), -1) {
		labels := labelName.FindAllString(labelValue.ReplaceAllString(series[2], ""), -1)
		names = append(names, baseline.Metric(series[1], labels)...)
	}
	baseline.Check(t, "metrics-feed.txt", names)
}

// watchWithEveryField plays an agent whose events leave out none of the optional fields.
func watchWithEveryField(_ *mldv1.WatchRequest, s mldv1.MldService_WatchServer) error {
	up := &mldv1.Event{Event: &mldv1.Event_InterfaceStatus{InterfaceStatus: &mldv1.InterfaceStatus{
		Name: "lan0", State: mldv1.InterfaceStatus_STATE_UP, Version: 2,
	}}}
	change := func(op mldv1.MembershipEvent_Op, source string, reason mldv1.MembershipEvent_Reason) *mldv1.Event {
		return &mldv1.Event{Event: &mldv1.Event_Membership{Membership: &mldv1.MembershipEvent{
			Op: op, Interface: "lan0", Group: "ff1e::1", Source: source, Excluded: source != "", Reason: reason, Host: "fe80::2",
		}}}
	}
	const add, remove, source = mldv1.MembershipEvent_OP_ADD, mldv1.MembershipEvent_OP_REMOVE, "2001:db8::b"
	for n, response := range []*mldv1.WatchResponse{
		{Kind: mldv1.WatchResponse_KIND_SNAPSHOT_BEGIN},
		{Kind: mldv1.WatchResponse_KIND_SNAPSHOT, Events: []*mldv1.Event{up, change(add, "", 0), change(add, source, 0)}},
		{Kind: mldv1.WatchResponse_KIND_SYNCED},
		{Kind: mldv1.WatchResponse_KIND_CHANGES, Events: []*mldv1.Event{change(remove, source, mldv1.MembershipEvent_REASON_LEAVE)}},
	} {
		response.InstanceId, response.Sequence = "a", uint64(n+1)
		if err := s.Send(response); err != nil {
			return err
		}
	}
	<-s.Context().Done()
	return nil
}

// baselinePatience bounds each wait. Only a failing test spends it.
const baselinePatience = 30 * time.Second

// startFeed runs a feed that has an agent but no pim6d, and waits until its status lists an interface.
func startFeed(t *testing.T) (status, metricsAddress string) {
	t.Helper()
	const loopbackAddress = `127\.0\.0\.1:\d+`
	dir, socket := t.TempDir(), cannedAgent{watch: watchWithEveryField}.serve(t)
	log := startUntil(t, loopbackAddress,
		"frr", "--socket", socket, "--vty", filepath.Join(dir, "vty"), "--state-dir", dir, "--metrics-listen", "127.0.0.1:0")
	for start := time.Now(); !strings.Contains(status, `:"lan0"`); time.Sleep(10 * time.Millisecond) {
		if time.Since(start) > baselinePatience {
			t.Fatalf("the feed's status does not list lan0: %s", status)
		}
		status, _, _ = runCommandLine(t, "frr status --json --state-dir", dir)
	}
	return status, regexp.MustCompile(loopbackAddress).FindString(log)
}

// startUntil starts a command that runs until the test ends. It returns what the command has printed
// up to the first line that matches the pattern.
func startUntil(t *testing.T, pattern string, args ...string) (output string) {
	t.Helper()
	ctx, stop := context.WithTimeout(t.Context(), 2*baselinePatience)
	reader, writer := io.Pipe()
	go func() {
		defer writer.Close()
		execute(ctx, args, writer, writer)
	}()
	last := regexp.MustCompile(pattern)
	for lines := bufio.NewScanner(reader); !last.MatchString(output) && lines.Scan(); {
		output += lines.Text() + "\n"
	}
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		_, _ = io.Copy(io.Discard, reader) // A command would block on output that nobody reads.
	}()
	t.Cleanup(func() {
		stop()
		<-ended
	})
	if !last.MatchString(output) {
		t.Fatalf("%s printed nothing that matches %s:\n%s", args[0], pattern, output)
	}
	return output
}

// outputOf returns the standard output of a command line that must end with the given status.
func outputOf(t *testing.T, wantExit int, line string, more ...string) string {
	t.Helper()
	stdout, stderr, exit := runCommandLine(t, line, more...)
	if exit != wantExit {
		t.Fatalf("%s: exit %d, want %d:\n%s%s", line, exit, wantExit, stdout, stderr)
	}
	return stdout
}

func configFileWith(t *testing.T, text string) (path string) {
	t.Helper()
	path = filepath.Join(t.TempDir(), "mld-agent.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func decodeJSON(t *testing.T, text string, into any) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), into); err != nil {
		t.Fatalf("%q: %v", text, err)
	}
}
