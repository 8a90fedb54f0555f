package main

import (
	"bytes"
	"context"
	"net"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
)

// cannedAgent answers every call with fixed data.
type cannedAgent struct {
	mldv1.UnimplementedMldServiceServer
	listGroups func(*mldv1.ListGroupsRequest, mldv1.MldService_ListGroupsServer) error
	watch      func(*mldv1.WatchRequest, mldv1.MldService_WatchServer) error
	join       func(mldv1.MldService_JoinServer) error
}

var errCannedStop = status.Error(codes.Unavailable, "the agent is stopping")

func (a cannedAgent) serve(t *testing.T) (socket string) {
	t.Helper()
	socket = filepath.Join(t.TempDir(), "s")
	listener, err := new(net.ListenConfig).Listen(t.Context(), "unix", socket)
	if err != nil {
		t.Fatal(err)
	}
	server := grpc.NewServer()
	mldv1.RegisterMldServiceServer(server, a)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	return socket
}

func runCommandLine(t *testing.T, line string, more ...string) (stdout, stderr string, exit int) {
	t.Helper()
	var out, errOut bytes.Buffer
	exit = execute(t.Context(), append(strings.Fields(line), more...), &out, &errOut)
	return out.String(), errOut.String(), exit
}

func (a cannedAgent) Watch(r *mldv1.WatchRequest, s mldv1.MldService_WatchServer) error {
	return a.watch(r, s)
}

func (a cannedAgent) Join(s mldv1.MldService_JoinServer) error { return a.join(s) }

func (cannedAgent) ListJoins(_ *mldv1.ListJoinsRequest, s mldv1.MldService_ListJoinsServer) error {
	return s.Send(&mldv1.ListJoinsResponse{Joins: []*mldv1.Join{
		{Interface: "wan0", Group: "ff1e::1", Mode: mldv1.FilterMode_FILTER_MODE_EXCLUDE},
		{Interface: "wan0", Group: "ff3e::1", Mode: mldv1.FilterMode_FILTER_MODE_INCLUDE, Sources: []string{"2001:db8::a", "2001:db8::b"}},
	}})
}

func (a cannedAgent) ListGroups(r *mldv1.ListGroupsRequest, s mldv1.MldService_ListGroupsServer) error {
	if a.listGroups != nil {
		return a.listGroups(r, s)
	}
	minute := durationpb.New(time.Minute)
	for _, group := range []*mldv1.Group{
		{
			Interface: "lan0", Group: "ff1e::1", Mode: mldv1.FilterMode_FILTER_MODE_EXCLUDE, Sources: []*mldv1.Source{{Address: "2001:db8::b"}},
			Uptime: durationpb.New(1500 * time.Millisecond), ExpiresIn: minute, Version: 2, LastReporter: "fe80::2",
		},
		{Interface: "lan0", Group: "ff1e::2", Mode: mldv1.FilterMode_FILTER_MODE_EXCLUDE, Version: 1},
		{
			Interface: "lan1", Group: "ff3e::1", Mode: mldv1.FilterMode_FILTER_MODE_INCLUDE, Version: 2,
			Sources: []*mldv1.Source{{Address: "2001:db8::a", Forward: true, ExpiresIn: minute}},
		},
		{
			Interface: "lan1", Group: "ff3e::2", Mode: mldv1.FilterMode_FILTER_MODE_INCLUDE, Version: 2, Static: true,
			Sources: []*mldv1.Source{{Address: "2001:db8::a", Forward: true, Static: true}},
		},
	} {
		if err := s.Send(&mldv1.ListGroupsResponse{Groups: []*mldv1.Group{group}}); err != nil {
			return err
		}
	}
	return nil
}

func (cannedAgent) ListInterfaces(_ *mldv1.ListInterfacesRequest, s mldv1.MldService_ListInterfacesServer) error {
	return s.Send(&mldv1.ListInterfacesResponse{Interfaces: []*mldv1.Interface{{
		Status: &mldv1.InterfaceStatus{
			Name: "lan0", Index: 7, State: mldv1.InterfaceStatus_STATE_UP, Address: "fe80::1", Querier: "fe80::1",
			IsQuerier: true, Learning: true, Version: 2,
		},
		Mtu: 1500, Robustness: 3, QueryInterval: durationpb.New(125 * time.Second), QueryResponseInterval: durationpb.New(10 * time.Second),
		Groups: 4, Sources: 5, Listeners: 9, ForwardingError: "no free MIF",
	}, {
		Status: &mldv1.InterfaceStatus{Name: "wan0", Index: 8, State: mldv1.InterfaceStatus_STATE_UP, Address: "fe80::2", Version: 1, Upstream: true},
		Joins:  6,
	}}})
}

func (cannedAgent) ListListeners(_ *mldv1.ListListenersRequest, s mldv1.MldService_ListListenersServer) error {
	return s.Send(&mldv1.ListListenersResponse{Listeners: []*mldv1.Listener{{
		Interface: "lan0", Group: "ff3e::1", Address: "fe80::2", Mode: mldv1.FilterMode_FILTER_MODE_INCLUDE, Sources: []string{"2001:db8::a"},
		Version: 2, Uptime: durationpb.New(time.Second), ExpiresIn: durationpb.New(time.Minute),
	}}})
}

func (cannedAgent) ListRoutes(_ *mldv1.ListRoutesRequest, s mldv1.MldService_ListRoutesServer) error {
	return s.Send(&mldv1.ListRoutesResponse{Routes: []*mldv1.Route{{
		Source: "2001:db8::a", Group: "ff3e::1", IncomingInterface: "wan0",
		Packets: 3, Bytes: 300, WrongInterfacePackets: 1, Uptime: durationpb.New(time.Hour),
		WrongInterface: "lan1", PacketsPerSecond: 1.5, BitsPerSecond: 1200, RateWindow: durationpb.New(2 * time.Second), SinceLastPacket: durationpb.New(time.Second),
		Problems: []*mldv1.Problem{{Cause: "policy", Detail: "lan0 forbids it", Cure: "change deny"}},
	}}})
}

func (cannedAgent) GetStatistics(context.Context, *mldv1.GetStatisticsRequest) (*mldv1.GetStatisticsResponse, error) {
	return &mldv1.GetStatisticsResponse{
		Agent: &mldv1.AgentStatistics{
			InstanceId: "a1", Version: "v1.0.0", Uptime: durationpb.New(time.Minute),
			Subscribers: 1, SubscriberResyncs: 2, SubscribersRefused: 3, LinkResyncs: 4, JoinStreams: 15, JoinStreamsRefused: 16,
			StateMemoryBytes: 21, StateMemoryLimitBytes: 22,
		},
		Forwarding: &mldv1.ForwardingStatistics{
			Enabled: true, Routes: 5, RouteLimit: 6, Upcalls: 7, RoutesRefused: 8, RoutesEvicted: 9, RoutesExpired: 10, KernelErrors: 11,
		},
		Interfaces: []*mldv1.InterfaceStatistics{{
			Name: "lan0", Received: map[string]uint64{"report": 12, "done": 13}, SendErrors: 14, KernelDrops: 17,
			StateMemoryBytes: 23, HeaviestHost: &mldv1.HostUsage{Address: "fe80::2", Groups: 24, Sources: 25},
		}},
		Endpoints: []*mldv1.EndpointStatistics{{Name: "tcp", Connections: 18, Calls: 19, Refused: map[string]uint64{"read_only": 20}}},
	}, nil
}

func (cannedAgent) GetHistory(context.Context, *mldv1.GetHistoryRequest) (*mldv1.GetHistoryResponse, error) {
	at := timestamppb.New(time.Date(2024, time.June, 1, 12, 0, 0, 0, time.Local))
	return &mldv1.GetHistoryResponse{Events: []*mldv1.HistoryEvent{
		{Time: at, Interface: "lan0", Kind: "interface", Reason: "up"},
		{Time: at, Interface: "lan0", Kind: "join", Group: "ff1e::1", Host: "fe80::2", Reason: "report"},
		{Time: at, Interface: "lan0", Kind: "leave", Group: "ff3e::8000:1", Source: "2001:db8:1::a", Host: "fe80::a8bb:ccff:fedd:eeff", Reason: "timeout"},
	}}, nil
}
