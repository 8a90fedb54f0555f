package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
)

func TestHabitsFromOtherRoutersAskTheSameQuestion(t *testing.T) {
	asked := make(chan string, 1)
	socket := cannedAgent{listGroups: func(r *mldv1.ListGroupsRequest, _ mldv1.MldService_ListGroupsServer) error {
		asked <- fmt.Sprint(r.GetInterfaces(), r.GetGroupPrefixes())
		return nil
	}}.serve(t)
	const both = "[lan0] [ff1e::1/128]"
	for line, want := range map[string]string{
		"show groups lan0 ff1e::1 SOCKET":                both,
		"show group FF1E::1 lan0 SOCKET":                 both,
		"sh ipv6 mld gr ff1e::1%lan0 SOCKET":             both,
		"show mld groups -g ff1e::1%lan0 -i lan0 SOCKET": both,
		"SOCKET --json -i lan0 show groups ff1e::1":      both,
		"--json show -g ff1e::1 SOCKET groups lan0":      both,
		"SOCKET -i show show groups mld":                 "[show mld] []",
		"show groups -i lan0,lan[1,2] SOCKET wan0,ff0":   "[lan0 lan[1,2] wan0 ff0] []",
		"show groups ff02::%lan0/16 SOCKET":              "[lan0] [ff02::/16]",
		"show groups ff3x::/12 SOCKET":                   "[] [ff30::/12]",
	} {
		outputOf(t, 0, strings.Replace(line, "SOCKET", "--socket "+socket, 1))
		if got := <-asked; got != want {
			t.Errorf("%s asks for %s, want %s", line, got, want)
		}
	}
	for short, full := range map[string]string{"show int": "show interfaces", "show stats": "show statistics", "show ipv6 mroute": "show routes"} {
		if got, want := outputOf(t, 0, short, "--socket", socket), outputOf(t, 0, full, "--socket", socket); got != want {
			t.Errorf("%s prints:\n%swant:\n%s", short, got, want)
		}
	}
}

func TestWordsThatCannotSelectAreRefused(t *testing.T) {
	socket := cannedAgent{}.serve(t)
	for line, want := range map[string]string{
		"show groups ff1e:1":                     "not an IPv6 address",
		"show groups ff1e::1%":                   "not an IPv6 address",
		"show groups lan0,":                      "name is empty",
		"show interfaces ff1e::1":                "cannot select by group",
		"clear groups 2001:db8::a":               "cannot select by source",
		"clear groups ff1e::1%lan0 ff1e::2%lan1": "lan1 is named too",
		"join -i lan1 ff1e::1%lan0":              "lan1 is named too",
		"watch --source ff1e::1":                 "sources are unicast",
		"--json show grops":                      `did you mean "groups"?`,
		"re":                                     "more than one command: reload, replay",
		"check a.yaml --config b.yaml":           "not both",
	} {
		if stdout, stderr, exit := runCommandLine(t, line, "--socket", socket); exit != exitUsage || stdout != "" || !strings.Contains(stderr, want) {
			t.Errorf("%s: exit %d with %q and %q, want a usage error with %q", line, exit, stdout, stderr, want)
		}
	}
}

func TestHistoryAndFilteredTables(t *testing.T) {
	socket := cannedAgent{}.serve(t)
	for line, want := range map[string]string{
		"show history": `
TIME             INTERFACE  EVENT
Jun 01 12:00:00  lan0       interface: up
Jun 01 12:00:00  lan0       join (*, ff1e::1): report, host fe80::2
Jun 01 12:00:00  lan0       leave (2001:db8:1::a, ff3e::8000:1): timeout
                              host fe80::a8bb:ccff:fedd:eeff`,
		"show history fe80::2 --detail": `
TIME                     INTERFACE  EVENT  GROUP    SOURCE      HOST     REASON
2024-06-01 12:00:00.000  lan0       join   ff1e::1  any source  fe80::2  report`,
		"show groups 2001:db8::b --detail": `
INTERFACE  GROUP    SOURCE           UPTIME  EXPIRES  MLD  REPORTER
lan0       ff1e::1  any source       1.5s    1m0s     v2   fe80::2
lan0       ff1e::1  not 2001:db8::b  1.5s    -        v2   fe80::2
lan0       ff1e::2  any source       -       -        v1   -`,
		"show joins --source 2001:db8::b": `
INTERFACE  GROUP    SOURCE
wan0       ff1e::1  any source
wan0       ff3e::1  2001:db8::b`,
		"show listeners fe80::3 --json":  `{"listeners":[]}`,
		"show routes lan0 --json":        `{"routes":[]}`,
		"show routes 2001:db8::b --json": `{"routes":[]}`,
	} {
		if diff := cmp.Diff(strings.TrimPrefix(want, "\n")+"\n", outputOf(t, 0, line, "--socket", socket)); diff != "" {
			t.Errorf("%s (-want +got):\n%s", line, diff)
		}
	}
}

func TestCheckTakesTheFlagsOfRun(t *testing.T) {
	printed := outputOf(t, 0, "check --print -i lan1,lan2 --config", configFileWith(t, "interfaces: [lan0]"))
	for _, name := range []string{"lan0", "lan1", "lan2"} {
		if !strings.Contains(printed, "name: "+name+"\n") {
			t.Errorf("the settings lack %s:\n%s", name, printed)
		}
	}
}
