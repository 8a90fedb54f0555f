package main

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
)

func TestShowOutput(t *testing.T) {
	socket := cannedAgent{}.serve(t)
	for line, want := range map[string]string{
		"show groups": `
INTERFACE  GROUP    SOURCE           UPTIME  EXPIRES  MLD
lan0       ff1e::1  any source       1.5s    1m0s     v2
lan0       ff1e::1  not 2001:db8::b  1.5s    -        v2
lan0       ff1e::2  any source       -       -        v1
lan1       ff3e::1  2001:db8::a      -       1m0s     v2
lan1       ff3e::2  2001:db8::a      -       static   v2`,
		"show groups --json": `{"groups":[` +
			`{"interface":"lan0","group":"ff1e::1","mode":"exclude","sources":[{"address":"2001:db8::b","forward":false}],` +
			`"uptime_seconds":1.5,"expires_in_seconds":60,"version":2,"last_reporter":"fe80::2"},` +
			`{"interface":"lan0","group":"ff1e::2","mode":"exclude","sources":[],` +
			`"uptime_seconds":0,"expires_in_seconds":0,"version":1,"last_reporter":""},` +
			`{"interface":"lan1","group":"ff3e::1","mode":"include","sources":[{"address":"2001:db8::a","forward":true,"expires_in_seconds":60}],` +
			`"uptime_seconds":0,"expires_in_seconds":0,"version":2,"last_reporter":""},` +
			`{"interface":"lan1","group":"ff3e::2","mode":"include","sources":[{"address":"2001:db8::a","forward":true,"static":true}],` +
			`"uptime_seconds":0,"version":2,"last_reporter":"","static":true}]}`,
		"show listeners": `
INTERFACE  GROUP    LISTENER  SOURCE
lan0       ff3e::1  fe80::2   2001:db8::a`,
		"show listeners --json": `{"listeners":[{"interface":"lan0","group":"ff3e::1","address":"fe80::2","mode":"include",` +
			`"sources":["2001:db8::a"],"uptime_seconds":1,"expires_in_seconds":60,"version":2}]}`,
		"show interfaces": `
INTERFACE  STATE         ROLE      QUERIER  MLD  GROUPS
lan0       up, learning  querier   fe80::1  v2   4
  cannot forward: no free MIF
wan0       up            upstream  -        v1   6
  no query heard yet`,
		"show interfaces --json": `{"interfaces":[{"name":"lan0","index":7,"state":"up","detail":"","address":"fe80::1","querier":"fe80::1",` +
			`"is_querier":true,"learning":true,"version":2,"mtu":1500,"robustness":3,"query_interval_seconds":125,` +
			`"query_response_interval_seconds":10,"groups":4,"sources":5,"forwarding":false,"forwarding_error":"no free MIF",` +
			`"upstream":false,"joins":0,"listeners":9,"passive":false,"failed_over":false,"problems":[]},{"name":"wan0","index":8,"state":"up","detail":"","address":"fe80::2","querier":"",` +
			`"is_querier":false,"learning":false,"version":1,"mtu":0,"robustness":0,"query_interval_seconds":0,` +
			`"query_response_interval_seconds":0,"groups":0,"sources":0,"forwarding":false,"forwarding_error":"","upstream":true,"joins":6,"listeners":0,"passive":false,"failed_over":false,"problems":[]}]}`,
		"show joins": `
INTERFACE  GROUP    SOURCE
wan0       ff1e::1  any source
wan0       ff3e::1  2001:db8::a
wan0       ff3e::1  2001:db8::b`,
		"show joins --json": `{"joins":[{"interface":"wan0","group":"ff1e::1","mode":"exclude","sources":[]},` +
			`{"interface":"wan0","group":"ff3e::1","mode":"include","sources":["2001:db8::a","2001:db8::b"]}]}`,
		"show routes": `
SOURCE       GROUP    IN    OUT  PKT/S  BIT/S  LAST
2001:db8::a  ff3e::1  wan0  -    1.5    1.2k   1s

ff3e::1 from 2001:db8::a
  policy: lan0 forbids it
  cure: change deny
  packets dropped for arriving on another interface: 1, last on lan1`,
		"show routes --detail": `
SOURCE       GROUP    IN    OUT  PKT/S  BIT/S  LAST  WINDOW  PACKETS  BYTES  WRONG-IF  UPTIME
2001:db8::a  ff3e::1  wan0  -    1.5    1.2k   1s    2s      3        300    1         1h0m0s

ff3e::1 from 2001:db8::a
  policy: lan0 forbids it
  cure: change deny
  packets dropped for arriving on another interface: 1, last on lan1`,
		"show routes --json": `{"routes":[{"source":"2001:db8::a","group":"ff3e::1","incoming_interface":"wan0","outgoing_interfaces":[],` +
			`"packets":3,"bytes":300,"wrong_interface_packets":1,"uptime_seconds":3600,` +
			`"problems":[{"cause":"policy","detail":"lan0 forbids it","cure":"change deny"}],"wrong_interface":"lan1",` +
			`"packets_per_second":1.5,"bits_per_second":1200,"rate_window_seconds":2,"since_last_packet_seconds":1}]}`,
		"show statistics": `
AGENT
  instance_id               a1
  version                   v1.0.0
  uptime                    1m0s
  subscribers               1
  subscriber_resyncs        2
  subscribers_refused       3
  link_resyncs              4
  join_streams              15
  join_streams_refused      16
  state_memory_bytes        21
  state_memory_limit_bytes  22

FORWARDING
  enabled         true
  routes          5
  route_limit     6
  upcalls         7
  routes_refused  8
  routes_evicted  9
  routes_expired  10
  kernel_errors   11

API (tcp)
  connections        18
  calls              19
  refused_read_only  20

INTERFACE  COUNTER           KIND     COUNT
lan0       received          done     13
lan0       received          report   12
lan0       send_errors       -        14
lan0       kernel_drops      -        17
lan0       state_memory      bytes    23
lan0       heaviest_groups   fe80::2  24
lan0       heaviest_sources  fe80::2  25`,
		"show statistics --json": `{"agent":{"instance_id":"a1","join_streams":15,"join_streams_refused":16,` +
			`"link_resyncs":4,"state_memory_bytes":21,"state_memory_limit_bytes":22,"subscriber_resyncs":2,"subscribers":1,` +
			`"subscribers_refused":3,"uptime_seconds":60,"version":"v1.0.0"},` +
			`"api":{"tcp":{"calls":19,"connections":18,"refused_read_only":20}},"forwarding":{"enabled":true,"kernel_errors":11,` +
			`"route_limit":6,"routes":5,"routes_evicted":9,"routes_expired":10,"routes_refused":8,"upcalls":7},` +
			`"interfaces":[{"dropped":{},"heaviest_host":{"address":"fe80::2","groups":24,"sources":25},` +
			`"ignored":{},"kernel_drops":17,"name":"lan0","received":{"done":13,"report":12},"send_errors":14,"sent":{},"state_memory_bytes":23}]}`,
	} {
		got, stderr, exit := runCommandLine(t, line, "--socket", socket)
		if diff := cmp.Diff(strings.TrimPrefix(want, "\n")+"\n", got); diff != "" || exit != 0 {
			t.Errorf("%s: exit %d, stderr %q, output (-want +got):\n%s", line, exit, stderr, diff)
		}
	}
}

func TestShowSendsFiltersAndPrintsAnEmptyArray(t *testing.T) {
	socket := cannedAgent{listGroups: func(r *mldv1.ListGroupsRequest, _ mldv1.MldService_ListGroupsServer) error {
		if got, want := fmt.Sprint(r.GetInterfaces(), r.GetGroupPrefixes()), "[lan* wan0] [ff1e::1/128 ff3e::/32]"; got != want {
			t.Errorf("filters = %s, want %s", got, want)
		}
		return nil
	}}.serve(t)
	got, stderr, _ := runCommandLine(t, "show groups --json --interface lan* -i wan0 --group FF1E::1 -g ff3e::1/32 --socket", socket)
	if want := "{\"groups\":[]}\n"; got != want {
		t.Errorf("output %q, stderr %q, want %q", got, stderr, want)
	}
}

func TestShowStreamsALongListAndFailsIfItIsCut(t *testing.T) {
	socket := cannedAgent{listGroups: func(_ *mldv1.ListGroupsRequest, s mldv1.MldService_ListGroupsServer) error {
		group := &mldv1.Group{Interface: "lan0", Group: "ff1e::1", Mode: mldv1.FilterMode_FILTER_MODE_EXCLUDE}
		if err := s.Send(&mldv1.ListGroupsResponse{Groups: slices.Repeat([]*mldv1.Group{group}, tableBlockRows)}); err != nil {
			return err
		}
		return errCannedStop
	}}.serve(t)
	for _, line := range []string{"show groups", "show groups --json"} {
		got, stderr, exit := runCommandLine(t, line, "--socket", socket)
		if exit != exitFailure || stderr != "mld-agent: the agent is stopping\n" || got == "" || json.Valid([]byte(got)) {
			t.Errorf("%s: exit %d, stderr %q, %d bytes; want a failure after partial output", line, exit, stderr, len(got))
		}
	}
}

func TestInterfaceCompletionAsksTheAgent(t *testing.T) {
	got, _, _ := runCommandLine(t, "__complete show groups --socket", cannedAgent{}.serve(t), "--interface", "")
	if !strings.HasPrefix(got, "lan0\n") {
		t.Errorf("completions = %q, want lan0", got)
	}
}
