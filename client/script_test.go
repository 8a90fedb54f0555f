package client_test

import (
	"context"
	"net"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/test/bufconn"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
)

// script is the agent's side of one Watch call.
type script func(*scriptedStream) error

var errStopping = status.Error(codes.Unavailable, "stopping")

// scriptedAgent plays one script for each Watch call, and then stays silent.
type scriptedAgent struct {
	mldv1.UnimplementedMldServiceServer
	scripts chan script
}

func (a scriptedAgent) Watch(request *mldv1.WatchRequest, wire mldv1.MldService_WatchServer) error {
	s := &scriptedStream{request: request, wire: wire, instance: "a"}
	select {
	case play := <-a.scripts:
		return play(s)
	default:
		return s.hang()
	}
}

func serve(t *testing.T, listener net.Listener, scripts ...script) {
	t.Helper()
	agent := scriptedAgent{scripts: make(chan script, len(scripts))}
	for _, s := range scripts {
		agent.scripts <- s
	}
	server := grpc.NewServer()
	mldv1.RegisterMldServiceServer(server, agent)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
}

func newClient(t *testing.T, socket string, options ...client.Option) *client.Client {
	t.Helper()
	c, err := client.New(socket, options...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.Close() })
	return c
}

// connect serves scripts in memory, which works in virtual time.
func connect(t *testing.T, scripts ...script) *client.Client {
	t.Helper()
	listener := bufconn.Listen(1 << 16)
	serve(t, listener, scripts...)
	dial := func(ctx context.Context, _ string) (net.Conn, error) { return listener.DialContext(ctx) }
	return newClient(t, "", client.WithDialOptions(grpc.WithContextDialer(dial)))
}

type scriptedStream struct {
	request  *mldv1.WatchRequest
	wire     mldv1.MldService_WatchServer
	instance string
	sequence uint64
}

func (s *scriptedStream) send(kind mldv1.WatchResponse_Kind, more bool, events ...*mldv1.Event) {
	s.sequence++
	// A client that hung up shows in what the test expects of it.
	_ = s.wire.Send(&mldv1.WatchResponse{InstanceId: s.instance, Sequence: s.sequence, Kind: kind, Events: events, More: more})
}

func (s *scriptedStream) snapshot(events ...*mldv1.Event) {
	s.send(mldv1.WatchResponse_KIND_SNAPSHOT_BEGIN, false)
	for _, event := range events {
		s.send(mldv1.WatchResponse_KIND_SNAPSHOT, false, event)
	}
	s.send(mldv1.WatchResponse_KIND_SYNCED, false)
}

func (s *scriptedStream) changes(events ...*mldv1.Event) {
	s.send(mldv1.WatchResponse_KIND_CHANGES, false, events...)
}

func (s *scriptedStream) hang() error {
	<-s.wire.Context().Done()
	return nil
}

// add adds a membership on lan0. The source is "*", an address, or "!" and an excluded address.
func add(source, group string) *mldv1.Event {
	source, excluded := strings.CutPrefix(strings.TrimPrefix(source, "*"), "!")
	return &mldv1.Event{Event: &mldv1.Event_Membership{Membership: &mldv1.MembershipEvent{
		Op: mldv1.MembershipEvent_OP_ADD, Interface: "lan0", Group: group, Source: source, Excluded: excluded,
	}}}
}

func leave(source, group string) *mldv1.Event {
	event := add(source, group)
	event.GetMembership().Op = mldv1.MembershipEvent_OP_REMOVE
	event.GetMembership().Reason = mldv1.MembershipEvent_REASON_LEAVE
	return event
}

func lan0(state client.State, learning bool) *mldv1.Event {
	return &mldv1.Event{Event: &mldv1.Event_InterfaceStatus{InterfaceStatus: &mldv1.InterfaceStatus{
		Name: "lan0", State: mldv1.InterfaceStatus_State(state), Learning: learning,
	}}}
}

func up() *mldv1.Event       { return lan0(client.StateUp, false) }
func learning() *mldv1.Event { return lan0(client.StateUp, true) }
