package server_test

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	health "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/protobuf/proto"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/engine/enginetest"
	"github.com/mld-agent/mld-agent/internal/linux/loop/looptest"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
)

func TestReloadReturnsTheErrors(t *testing.T) {
	options := optionsOf(enginetest.New())
	options.Reload = func(context.Context) error { return errors.New("line 1\nline 2") }
	s := serveOptions(t, options)
	defer s.stop()
	_, err := s.API().Reload(t.Context(), &mldv1.ReloadRequest{})
	if wantCode(t, "reload", err, codes.FailedPrecondition); !strings.HasSuffix(err.Error(), "line 1\nline 2") {
		t.Errorf("got %q", err)
	}
}

// turnCounter notes how many groups are left after each turn.
type turnCounter struct {
	*enginetest.Rig
	left chan int
}

func (c turnCounter) Do(ctx context.Context, f func(deadline.Time)) error {
	return c.Rig.Do(ctx, func(now deadline.Time) {
		f(now)
		c.left <- len(c.Engine.GroupAddresses("lan0")) + len(c.Engine.GroupAddresses("lan1"))
	})
}

func TestClearGroupsTakesATurnForEachInterface(t *testing.T) {
	r := enginetest.New()
	for n, name := range []string{"lan0", "lan1", "eth0"} {
		r.SetLink(enginetest.Link(n+1, name))
		r.Fill(n+1, 3)
	}
	options, turns := optionsOf(r), turnCounter{r, make(chan int, 10)}
	options.Loop = turns
	s := serveOptions(t, options)
	defer s.stop()
	cleared, err := s.API().ClearGroups(t.Context(), &mldv1.ClearGroupsRequest{
		Interfaces: []string{"lan*"}, GroupPrefixes: []string{enginetest.Group(1).String()},
	})
	check(t, err)
	if cleared.GetGroups() != 2 || cleared.GetInterfaces() != 2 || len(turns.left) != 3 {
		t.Fatalf("cleared %v in %d turns", cleared, len(turns.left))
	}
	if got := [3]int{<-turns.left, <-turns.left, <-turns.left}; got != [3]int{6, 5, 4} {
		t.Errorf("groups left after each turn: %v", got)
	}
}

func TestClearStatisticsZeroesOnlyWhatIsSelected(t *testing.T) {
	r := enginetest.New()
	for n, name := range []string{"lan0", "lan1"} {
		r.SetLink(enginetest.Link(n+1, name))
		r.Fill(n+1, 1)
	}
	r.Ports.Drops = 7
	s := serve(t, r)
	defer s.stop()
	read := func() []*mldv1.InterfaceStatistics {
		statistics, err := s.API().GetStatistics(t.Context(), &mldv1.GetStatisticsRequest{Interfaces: []string{"lan*"}})
		check(t, err)
		return statistics.GetInterfaces()
	}
	before := read()
	_, err := s.API().ClearStatistics(t.Context(), &mldv1.ClearStatisticsRequest{Interfaces: []string{"lan0"}})
	check(t, err)
	after := read()
	cleared := &mldv1.InterfaceStatistics{Name: "lan0", StateMemoryBytes: before[0].GetStateMemoryBytes(), HeaviestHost: before[0].GetHeaviestHost()}
	if before[0].GetKernelDrops() != 7 || !proto.Equal(after[0], cleared) || !proto.Equal(before[1], after[1]) {
		t.Errorf("before %v, after %v", before, after)
	}
}

func TestStaticEntriesHaveNoExpiry(t *testing.T) {
	group := enginetest.Group(0)
	r := enginetest.New(func(c *config.Config) {
		c.Router.Static = map[netip.Addr]filter.Filter{group: {Sources: filter.NewSet(enginetest.Source(0))}}
	})
	r.SetLink(enginetest.Link(1, "lan0"))
	r.Report(1, mld.Allow, group, enginetest.Source(1))
	s := serve(t, r)
	defer s.stop()
	stream, err := s.API().ListGroups(t.Context(), &mldv1.ListGroupsRequest{})
	check(t, err)
	response, err := stream.Recv()
	check(t, err)
	g := response.GetGroups()[0]
	static, learned := g.GetSources()[0], g.GetSources()[1]
	if !g.GetStatic() || g.GetExpiresIn() != nil || !static.GetStatic() || static.GetExpiresIn() != nil ||
		learned.GetStatic() || learned.GetExpiresIn().AsDuration() == 0 {
		t.Errorf("got %v", g)
	}
}

func TestForbiddenJoinIsDenied(t *testing.T) {
	s := serve(t, enginetest.New(func(c *config.Config) { c.Router.Policy.ScopeBoundary = 5 }))
	defer s.stop()
	socket, err := s.OpenSocket(t.Context())
	check(t, err)
	defer socket.Close()
	wantCode(t, "a join within the boundary", socket.Join("eth0", netip.MustParseAddr("ff15::1")), codes.PermissionDenied)
	check(t, socket.Join("eth0", netip.MustParseAddr("ff1e::1")))
}

func TestManyListenersOfOneGroupAreChunked(t *testing.T) {
	const count = 100_000
	host := func(n int) netip.Addr {
		return netip.AddrFrom16([16]byte{0xfe, 0x80, 12: 1, 13: byte(n >> 16), 14: byte(n >> 8), 15: byte(n)})
	}
	r := enginetest.New(func(c *config.Config) { c.Router.TrackListeners = true })
	r.SetLink(enginetest.Link(1, "lan0"))
	for n := range count {
		r.Hear(1, host(n), mld.Message{Type: mld.ReportV1, Group: enginetest.Group(0)})
	}
	s := serve(t, r)
	defer s.stop()
	stream, err := s.API().ListListeners(t.Context(), &mldv1.ListListenersRequest{}, grpc.MaxCallRecvMsgSize(64<<10))
	check(t, err)
	n := 0
	for response, err := stream.Recv(); !errors.Is(err, io.EOF); response, err = stream.Recv() {
		check(t, err)
		for _, listener := range response.GetListeners() {
			if listener.GetAddress() != host(n).String() || listener.GetVersion() != 1 {
				t.Fatalf("row %d is %v", n, listener)
			}
			n++
		}
	}
	if n != count {
		t.Errorf("listed %d listeners, want %d", n, count)
	}
}

func TestHealthFailsWhileTheLoopIsStuck(t *testing.T) {
	loop, options := looptest.Start(t), optionsOf(enginetest.New())
	options.Loop = loop
	s := serveOptions(t, options)
	defer s.stop()
	conn, err := grpc.NewClient("passthrough:///unused", grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return s.listener.DialContext(ctx) }))
	check(t, err)
	defer conn.Close()
	api := health.NewHealthClient(conn)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	watch, err := api.Watch(ctx, &health.HealthCheckRequest{})
	check(t, err)
	want := func(status health.HealthCheckResponse_ServingStatus) {
		t.Helper()
		checked, err := api.Check(ctx, &health.HealthCheckRequest{Service: "mld.v1.MldService"})
		check(t, err)
		watched, err := watch.Recv()
		check(t, err)
		if checked.GetStatus() != status || watched.GetStatus() != status {
			t.Errorf("Check gave %v and Watch %v, want %v", checked, watched, status)
		}
	}
	want(health.HealthCheckResponse_SERVING)
	release := looptest.Block(t, loop)
	want(health.HealthCheckResponse_NOT_SERVING)
	release()
	want(health.HealthCheckResponse_SERVING)
	_, err = api.Check(ctx, &health.HealthCheckRequest{Service: "other"})
	wantCode(t, "an unknown service", err, codes.NotFound)
}
