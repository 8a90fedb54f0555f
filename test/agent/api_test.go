//go:build netns

package agent_test

import (
	"bytes"
	"encoding/json"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/reflection/grpc_reflection_v1"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/test/harness"
)

func TestWatchFilters(t *testing.T) {
	t.Parallel()
	r := newRig(t, "--interface=dmz0")
	_, dmzHost := cable(t, r.lan0.Namespace, "dmz0", routerAddress)
	options := []client.WatchOptions{
		{Interfaces: []string{"d*"}},
		{Groups: []netip.Prefix{netip.MustParsePrefix("ff3e::/32")}},
		{Groups: []netip.Prefix{netip.MustParsePrefix("ff02::fb/128")}, IncludeLinkScope: true},
	}
	dmz, ssm := "dmz0 (*, "+group+")", entry(sourceA, ssmGroup)
	var early []*harness.Subscriber
	for _, o := range options {
		early = append(early, r.Subscribe(o))
	}
	r.wire.Send(hostAddress, harness.Report(mld.ToExclude, "ff02::fb"))
	harness.Join(t, r.host, group)
	harness.JoinSources(t, r.host, ssmGroup, sourceA)
	harness.Join(t, dmzHost, group)
	r.WaitView(anySource, ssm, dmz)
	for n, want := range []string{dmz, ssm, entry("*", "ff02::fb")} {
		r.Subscribe(options[n]).WaitEvents("+ " + want)
		early[n].WaitEvents("+ " + want)
	}
}

func TestHealthAndReflection(t *testing.T) {
	t.Parallel()
	conn, err := grpc.NewClient("unix://"+newRig(t).Socket, grpc.WithTransportCredentials(insecure.NewCredentials()))
	harness.Check(t, err)
	defer func() { _ = conn.Close() }()
	service := mldv1.MldService_ServiceDesc.ServiceName
	for _, name := range []string{"", service} {
		health, err := grpc_health_v1.NewHealthClient(conn).Check(t.Context(), &grpc_health_v1.HealthCheckRequest{Service: name})
		if health.GetStatus() != grpc_health_v1.HealthCheckResponse_SERVING {
			t.Errorf("the health of %q is %v (%v)", name, health, err)
		}
	}
	stream, err := grpc_reflection_v1.NewServerReflectionClient(conn).ServerReflectionInfo(t.Context())
	harness.Check(t, err)
	harness.Check(t, stream.Send(&grpc_reflection_v1.ServerReflectionRequest{
		MessageRequest: &grpc_reflection_v1.ServerReflectionRequest_FileContainingSymbol{FileContainingSymbol: service},
	}))
	response, err := stream.Recv()
	if len(response.GetFileDescriptorResponse().GetFileDescriptorProto()) == 0 {
		t.Errorf("reflection answers %v (%v)", response, err)
	}
}

func TestShowJSON(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	show := func(want string, args ...string) {
		t.Helper()
		var got bytes.Buffer
		harness.Check(t, json.Compact(&got, []byte(r.CLI(slices.Concat([]string{"show"}, args, []string{"--json"})...))))
		if !strings.Contains(got.String(), want) {
			t.Errorf("show %v prints %s, which lacks %s", args, &got, want)
		}
	}
	show(`{"groups":[]}`, "groups", "--group=ff1e::/16")
	r.wire.Send(hostAddress, harness.Report(mld.IsExclude, group, sourceB))
	r.wire.Send(hostAddress, harness.Report(mld.IsExclude, otherGroup))
	r.WaitView(anySource, entry(sourceB, group)+" excluded", entry("*", otherGroup))
	show(`{"interface":"lan0","group":"ff1e::1","mode":"exclude","sources":[{"address":"2001:db8::b","forward":false}]`, "groups")
	show(`"group":"ff1e::2","mode":"exclude","sources":[]`, "groups")
	show(`"address":"fe80::10","querier":"fe80::10","is_querier":true`, "interfaces")
	show(`"report_v2":`, "statistics")
}

func TestWatchJSON(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	watch := harness.Start(t, r.lan0.Namespace, harness.Binary(t), "watch", "--json", "--socket", r.Socket)
	watch.WaitLog("synced")
	r.wire.Send(hostAddress, harness.Report(mld.IsExclude, group, sourceB))
	watch.WaitLog("excluded")
	r.wire.Send(hostAddress, harness.Report(mld.Allow, group, sourceB))
	watch.WaitLog(`"-"`)
	watch.Stop()
	const want = `{"op":"synced"}
{"op":"+","interface":"lan0","group":"ff1e::1","source":"*","host":"fe80::100"}
{"op":"+","interface":"lan0","group":"ff1e::1","source":"2001:db8::b","excluded":true,"host":"fe80::100"}
{"op":"-","interface":"lan0","group":"ff1e::1","source":"2001:db8::b","excluded":true`
	if !strings.HasPrefix(watch.Log(), want) {
		t.Errorf("the output does not start with\n%s", want)
	}
}
