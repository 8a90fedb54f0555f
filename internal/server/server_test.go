package server_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/test/bufconn"
	"pgregory.net/rapid"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/engine/enginetest"
	"github.com/mld-agent/mld-agent/internal/server"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const patience = time.Minute

func check(t rapid.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type served struct {
	*client.Client
	listener *bufconn.Listener
	cancel   func()
	wait     func() error
}

func optionsOf(r *enginetest.Rig) server.Options {
	return server.Options{Engine: r.Engine, Loop: r, Hub: r.Hub, LinkResyncs: func() uint64 { return 0 }}
}

func serve(t rapid.TB, r *enginetest.Rig) *served { return serveOptions(t, optionsOf(r)) }

func serveOptions(t rapid.TB, options server.Options) *served {
	ctx, cancel := context.WithCancel(context.Background())
	listener, done := bufconn.Listen(64<<10), make(chan error, 1)
	endpoint := server.Endpoint{Name: "unix", Listener: listener, Writable: true, Limits: server.UnixLimits(config.Default().API.MaxSubscribers)}
	go func() { done <- server.New(options).Serve(ctx, zap.NewNop(), endpoint) }()
	agent, err := client.New("unused", client.WithDialOptions(
		grpc.WithInitialWindowSize(64<<10), // fixed, so that a stalled reader soon blocks the server
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return listener.DialContext(ctx) }),
	))
	check(t, err)
	return &served{agent, listener, cancel, sync.OnceValue(func() error { return <-done })}
}

func (s *served) stop() {
	s.cancel()
	_ = s.wait()
	_ = s.Close()
}

func TestStreamsEndWithTheServer(t *testing.T) {
	for name, end := range map[string]func(*served){
		"stop":            func(s *served) { s.cancel() },
		"failed listener": func(s *served) { _ = s.listener.Close() },
	} {
		synctest.Test(t, func(t *testing.T) {
			s := serve(t, enginetest.New())
			defer s.stop()
			silent, err := s.listener.Dial()
			check(t, err)
			defer silent.Close()
			stream, err := s.Watch(t.Context(), client.WatchOptions{})
			check(t, err)
			synctest.Wait()

			start := time.Now()
			end(s)
			if err := s.wait(); (err == nil) != (name == "stop") || time.Since(start) > 0 {
				t.Errorf("%s: Serve gave %v after %v", name, err, time.Since(start))
			}
			for err == nil && time.Since(start) == 0 {
				_, err = stream.Recv()
			}
			if status.Code(err) != codes.Unavailable {
				t.Errorf("%s: the stream gave %v", name, err)
			}
		})
	}
}

func TestBadRequests(t *testing.T) {
	s := serve(t, enginetest.New())
	defer s.stop()
	for field, options := range map[string]client.WatchOptions{
		"interfaces":         {Interfaces: []string{"lan["}},
		"group_prefixes":     {Groups: []netip.Prefix{netip.MustParsePrefix("2001:db8::/32")}},
		"heartbeat_interval": {Heartbeat: time.Millisecond},
	} {
		err := s.Subscribe(t.Context(), options, func(client.Update) error { return errors.New("accepted") })
		if status.Code(err) != codes.InvalidArgument || !strings.Contains(err.Error(), field) {
			t.Errorf("%s: got %v", field, err)
		}
	}
}

func serveTable(t testing.TB, interfaces, groups int) *served {
	r := enginetest.New()
	for n := range interfaces {
		r.SetLink(enginetest.Link(n+1, fmt.Sprintf("lan%02d", n)))
		r.Fill(n+1, groups)
	}
	s := serve(t, r)
	t.Cleanup(s.stop)
	return s
}

func readSnapshot(t testing.TB, s *served, want int) {
	stream, err := s.Watch(t.Context(), client.WatchOptions{})
	check(t, err)
	defer stream.Close()
	got := 0
	for response := (client.Response{}); response.Kind != mldv1.WatchResponse_KIND_SYNCED; {
		response, err = stream.Recv()
		check(t, err)
		for _, event := range response.Events {
			if event.Kind == client.Added {
				got++
			}
		}
	}
	if got != want {
		t.Errorf("the snapshot has %d entries, want %d", got, want)
	}
}

func readGroups(t testing.TB, s *served, interfaces, groups int) {
	stream, err := s.API().ListGroups(t.Context(), &mldv1.ListGroupsRequest{})
	check(t, err)
	n := 0
	for response, err := stream.Recv(); !errors.Is(err, io.EOF); response, err = stream.Recv() {
		check(t, err)
		for _, group := range response.GetGroups() {
			if group.GetGroup() != enginetest.Group(n%groups).String() || group.GetInterface() != fmt.Sprintf("lan%02d", n/groups) {
				t.Fatalf("row %d is %v", n, group)
			}
			n++
		}
	}
	if n != interfaces*groups {
		t.Errorf("listed %d groups, want %d", n, interfaces*groups)
	}
}

func TestLargeTable(t *testing.T) {
	const interfaces, groups = 2, 65536
	s := serveTable(t, interfaces, groups)
	readSnapshot(t, s, interfaces*groups)
	readGroups(t, s, interfaces, groups)

	list, err := s.API().ListInterfaces(t.Context(), &mldv1.ListInterfacesRequest{Interfaces: []string{"lan01"}})
	check(t, err)
	if response, err := list.Recv(); len(response.GetInterfaces()) != 1 || response.GetInterfaces()[0].GetGroups() != groups {
		t.Errorf("interfaces: %v, %v", response, err)
	}
	routes, err := s.API().ListRoutes(t.Context(), &mldv1.ListRoutesRequest{})
	check(t, err)
	if response, err := routes.Recv(); !errors.Is(err, io.EOF) {
		t.Errorf("routes without forwarding: %v, %v", response, err)
	}
	statistics, err := s.API().GetStatistics(t.Context(), &mldv1.GetStatisticsRequest{Interfaces: []string{"lan00"}})
	check(t, err)
	if got := statistics.GetInterfaces()[0]; got.GetReceived()["report_v2"] != 22 || got.GetSent()["query_v2"] != 1 {
		t.Errorf("statistics: %v", got)
	}
}

func BenchmarkMillionEntries(b *testing.B) {
	const interfaces, groups = 16, 65536
	s := serveTable(b, interfaces, groups)
	b.Run("snapshot", func(b *testing.B) {
		for b.Loop() {
			readSnapshot(b, s, interfaces*groups)
		}
	})
	b.Run("list", func(b *testing.B) {
		for b.Loop() {
			readGroups(b, s, interfaces, groups)
		}
	})
}
