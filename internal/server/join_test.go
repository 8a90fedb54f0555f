package server_test

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/engine/enginetest"
)

var (
	nthGroup  = enginetest.Group
	nthSource = enginetest.Source
)

// joinRig serves lan0 and lan1, each with room for two groups.
type joinRig struct {
	*served
	t *testing.T
}

func withJoinRig(t *testing.T, test func(*testing.T, joinRig)) {
	synctest.Test(t, func(t *testing.T) {
		r := enginetest.New(func(c *config.Config) { c.Router.MaxGroups = 2 })
		r.SetLink(enginetest.Link(1, "lan0"))
		r.SetLink(enginetest.Link(2, "lan1"))
		s := serve(t, r)
		defer s.stop()
		test(t, joinRig{s, t})
	})
}

func (r joinRig) open() *client.Socket {
	r.t.Helper()
	socket, err := r.OpenSocket(r.t.Context())
	check(r.t, err)
	return socket
}

func (r joinRig) wantJoins(request *mldv1.ListJoinsRequest, want ...string) {
	r.t.Helper()
	synctest.Wait()
	stream, err := r.API().ListJoins(r.t.Context(), request)
	check(r.t, err)
	var got []string
	for response, err := stream.Recv(); !errors.Is(err, io.EOF); response, err = stream.Recv() {
		check(r.t, err)
		for _, j := range response.GetJoins() {
			mode := strings.TrimPrefix(j.GetMode().String(), "FILTER_MODE_")
			got = append(got, fmt.Sprint(j.GetInterface(), " ", j.GetGroup(), " ", mode, j.GetSources()))
		}
	}
	if fmt.Sprint(got) != fmt.Sprint(want) {
		r.t.Fatalf("the joins are %q, want %q", got, want)
	}
}

func wantStatus(t *testing.T, err error, code codes.Code, text string) {
	t.Helper()
	if status.Code(err) != code || !strings.Contains(fmt.Sprint(err), text) {
		t.Errorf("got %v, want %v with %q", err, code, text)
	}
}

func sources(count int) (list []netip.Addr) {
	for n := range count {
		list = append(list, nthSource(n))
	}
	return list
}

func TestSocketsMergeAndLeaveWhenClosed(t *testing.T) {
	withJoinRig(t, func(t *testing.T, r joinRig) {
		first, second := r.open(), r.open()
		check(t, first.JoinSources("lan1", nthGroup(2), nthSource(2), nthSource(1), nthSource(2)))
		check(t, first.Join("lan0", nthGroup(1), nthSource(1), nthSource(2)))
		check(t, second.JoinSources("lan0", nthGroup(1), nthSource(1)))
		onLAN0, onLAN1 := "lan0 ff1e::1 EXCLUDE[2001:db8::2]", "lan1 ff1e::2 INCLUDE[2001:db8::1 2001:db8::2]"
		r.wantJoins(nil, onLAN0, onLAN1)
		r.wantJoins(&mldv1.ListJoinsRequest{Interfaces: []string{"*1"}}, onLAN1)
		r.wantJoins(&mldv1.ListJoinsRequest{GroupPrefixes: []string{"ff1e::1"}}, onLAN0)

		first.Close()
		r.wantJoins(nil, "lan0 ff1e::1 INCLUDE[2001:db8::1]")
		for _, err := range []error{first.Wait(), first.Join("lan0", nthGroup(1))} {
			if !errors.Is(err, client.ErrSocketClosed) {
				t.Errorf("a closed socket gave %v", err)
			}
		}
		check(t, second.Leave("lan0", nthGroup(1)))
		r.wantJoins(nil)
	})
}

func TestRefusalsKeepTheSocket(t *testing.T) {
	withJoinRig(t, func(t *testing.T, r joinRig) {
		socket, group := r.open(), nthGroup(1)
		check(t, socket.JoinSources("lan0", group, sources(1024)...))
		check(t, socket.Join("lan0", group))
		check(t, socket.Join("lan0", nthGroup(2)))

		wantStatus(t, socket.Join("wan0", group), codes.NotFound, "wan0")
		wantStatus(t, socket.Join("lan\xff", group), codes.InvalidArgument, "UTF-8")
		wantStatus(t, socket.Join("lan0", nthSource(1)), codes.InvalidArgument, "2001:db8::1 is not an IPv6 multicast")
		wantStatus(t, socket.Join("lan0", netip.MustParseAddr("239.1.1.1")), codes.InvalidArgument, "group: ")
		wantStatus(t, socket.Join("lan0", group, netip.Addr{}), codes.InvalidArgument, "sources: ")
		wantStatus(t, socket.Join("lan0", group, group), codes.InvalidArgument, "not an IPv6 unicast")
		wantStatus(t, socket.Join("lan0", group, sources(1025)...), codes.ResourceExhausted, "at most 1024")
		wantStatus(t, socket.Join("lan0", group, sources(300000)...), codes.ResourceExhausted, "300000 sources")
		wantStatus(t, socket.Join("lan0", nthGroup(3)), codes.ResourceExhausted, "2 groups")

		check(t, socket.Join("lan1", group))
		r.wantJoins(nil, "lan0 ff1e::1 EXCLUDE[]", "lan0 ff1e::2 EXCLUDE[]", "lan1 ff1e::1 EXCLUDE[]")
	})
}

func TestRequestsAreAnsweredInOrderAndAHalfCloseLeaves(t *testing.T) {
	withJoinRig(t, func(t *testing.T, r joinRig) {
		stream, err := r.API().Join(t.Context())
		check(t, err)
		for _, mode := range []mldv1.FilterMode{0, mldv1.FilterMode_FILTER_MODE_EXCLUDE, 7} {
			check(t, stream.Send(&mldv1.JoinRequest{Interface: "lan0", Group: "ff1e::1", Mode: mode}))
		}
		for _, want := range []codes.Code{codes.InvalidArgument, codes.OK, codes.InvalidArgument} {
			if response, err := stream.Recv(); err != nil || codes.Code(response.GetCode()) != want {
				t.Errorf("got %v, %v, want %v", response, err, want)
			}
		}
		r.wantJoins(nil, "lan0 ff1e::1 EXCLUDE[]")
		check(t, stream.CloseSend())
		if _, err := stream.Recv(); !errors.Is(err, io.EOF) {
			t.Errorf("the stream ended with %v", err)
		}
		r.wantJoins(nil)
	})
}

func TestJoinStreamsAreLimited(t *testing.T) {
	withJoinRig(t, func(t *testing.T, r joinRig) {
		var last *client.Socket
		for range 1024 {
			last = r.open()
			check(t, last.Join("lan0", nthGroup(1)))
		}
		wantStatus(t, r.open().Join("lan0", nthGroup(2)), codes.ResourceExhausted, "1024 join streams")
		statistics, err := r.API().GetStatistics(t.Context(), &mldv1.GetStatisticsRequest{})
		check(t, err)
		if got := statistics.GetAgent(); got.GetJoinStreams() != 1024 || got.GetJoinStreamsRefused() != 1 {
			t.Errorf("statistics: %v", got)
		}
		last.Close()
		r.wantJoins(nil, "lan0 ff1e::1 EXCLUDE[]")
		check(t, r.open().Join("lan0", nthGroup(2)))
	})
}

func TestSocketEndsWithTheServer(t *testing.T) {
	withJoinRig(t, func(t *testing.T, r joinRig) {
		socket := r.open()
		check(t, socket.Join("lan0", nthGroup(1)))
		r.cancel()
		wantStatus(t, socket.Wait(), codes.Unavailable, "")
		wantStatus(t, socket.Leave("lan0", nthGroup(1)), codes.Unavailable, "")
	})
}
