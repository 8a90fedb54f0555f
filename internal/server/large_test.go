package server_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/engine/enginetest"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/proxy"
)

// meteredLoop counts the visits to the loop, and times the longest for benchmarks.
type meteredLoop struct {
	*enginetest.Rig
	visits, longest, total atomic.Int64
}

func (l *meteredLoop) Do(ctx context.Context, f func(deadline.Time)) error {
	return l.Rig.Do(ctx, func(now deadline.Time) {
		start := time.Now()
		f(now)
		l.visits.Add(1)
		l.total.Add(int64(time.Since(start)))
		l.longest.Store(max(l.longest.Load(), int64(time.Since(start))))
	})
}

// largeRig has many groups on lan0, and many listeners of one group on lan1.
func largeRig(links, groups, listeners int) *meteredLoop {
	r := enginetest.New(func(c *config.Config) {
		c.Router.TrackListeners, c.Upstreams = true, proxy.Upstreams{{Name: "wan0"}}
	})
	r.SetLink(enginetest.Link(links+1, "wan0"))
	for n := range links {
		r.SetLink(enginetest.Link(n+1, fmt.Sprint("lan", n)))
	}
	r.Fill(1, groups)
	for n := range listeners {
		host := netip.AddrFrom16([16]byte{0xfe, 0x80, 12: 1, 13: byte(n >> 16), 14: byte(n >> 8), 15: byte(n)})
		r.Hear(2, host, mld.Message{Type: mld.ReportV2, Records: []mld.Record{{Type: mld.IsExclude, Group: enginetest.Group(1)}}})
	}
	return &meteredLoop{Rig: r}
}

func receiveAll[Response any](stream grpc.ServerStreamingClient[Response], err error) (all []*Response, _ error) {
	for err == nil {
		var response *Response
		if response, err = stream.Recv(); err == nil {
			all = append(all, response)
		}
	}
	if errors.Is(err, io.EOF) {
		return all, nil
	}
	return nil, err
}

func TestLongListsAreWholeAndSorted(t *testing.T) {
	const links, many = 1000, 20000
	loop := largeRig(links, many, many)
	options := optionsOf(loop.Rig)
	options.Loop = loop
	s := serveOptions(t, options)
	defer s.stop()
	wantAll := func(what string, addresses []netip.Addr) {
		if !slices.IsSortedFunc(addresses, netip.Addr.Compare) || len(addresses) != many || len(slices.Compact(addresses)) != many {
			t.Errorf("%d %s, or out of order", len(addresses), what)
		}
	}

	groups, err := receiveAll(s.API().ListGroups(t.Context(), &mldv1.ListGroupsRequest{Interfaces: []string{"lan0"}}))
	check(t, err)
	var addresses []netip.Addr
	for _, response := range groups {
		for _, group := range response.GetGroups() {
			addresses = append(addresses, netip.MustParseAddr(group.GetGroup()))
		}
	}
	wantAll("groups", addresses)

	listeners, err := receiveAll(s.API().ListListeners(t.Context(), &mldv1.ListListenersRequest{Interfaces: []string{"lan1"}}))
	check(t, err)
	addresses = nil
	for _, response := range listeners {
		for _, listener := range response.GetListeners() {
			addresses = append(addresses, netip.MustParseAddr(listener.GetAddress()))
		}
	}
	wantAll("listeners", addresses)

	joins, err := receiveAll(s.API().ListJoins(t.Context(), &mldv1.ListJoinsRequest{}))
	check(t, err)
	addresses = nil
	for _, response := range joins {
		for _, join := range response.GetJoins() {
			addresses = append(addresses, netip.MustParseAddr(join.GetGroup()))
		}
	}
	wantAll("joins", addresses)

	loop.visits.Store(0)
	statistics, err := s.API().GetStatistics(t.Context(), &mldv1.GetStatisticsRequest{Interfaces: []string{"lan*"}})
	check(t, err)
	if visits := loop.visits.Load(); len(statistics.GetInterfaces()) != links || visits < links/128 {
		t.Errorf("%d interfaces in %d visits", len(statistics.GetInterfaces()), visits)
	}
	agent, lan0, lan1 := statistics.GetAgent(), statistics.GetInterfaces()[0], statistics.GetInterfaces()[1]
	if used := agent.GetStateMemoryBytes(); used == 0 || used != lan0.GetStateMemoryBytes()+lan1.GetStateMemoryBytes() ||
		agent.GetStateMemoryLimitBytes() != 192<<20 || lan0.GetHeaviestHost().GetGroups() != many {
		t.Errorf("got %v, %v and %v", agent, lan0, lan1)
	}
}

// BenchmarkLongestVisit reports how long each call holds the loop at once, at the default limits.
func BenchmarkLongestVisit(b *testing.B) {
	loop, ctx := largeRig(4000, 65536, 262144), b.Context()
	options := optionsOf(loop.Rig)
	options.Loop = loop
	s := serveOptions(b, options)
	defer s.stop()
	globs := append(slices.Repeat([]string{"*x*"}, 1023), "*")
	for name, call := range map[string]func() (any, error){
		"interfaces": func() (any, error) {
			return receiveAll(s.API().ListInterfaces(ctx, &mldv1.ListInterfacesRequest{Interfaces: globs}))
		},
		"groups":     func() (any, error) { return receiveAll(s.API().ListGroups(ctx, &mldv1.ListGroupsRequest{})) },
		"listeners":  func() (any, error) { return receiveAll(s.API().ListListeners(ctx, &mldv1.ListListenersRequest{})) },
		"joins":      func() (any, error) { return receiveAll(s.API().ListJoins(ctx, &mldv1.ListJoinsRequest{})) },
		"statistics": func() (any, error) { return s.API().GetStatistics(ctx, &mldv1.GetStatisticsRequest{}) },
		"clear": func() (any, error) {
			return s.API().ClearStatistics(ctx, &mldv1.ClearStatisticsRequest{Interfaces: globs})
		},
	} {
		b.Run(name, func(b *testing.B) {
			loop.longest.Store(0)
			loop.total.Store(0)
			loop.visits.Store(0)
			for b.Loop() {
				_, err := call()
				check(b, err)
			}
			b.ReportMetric(float64(loop.longest.Load())/1e6, "longest-ms")
			b.ReportMetric(float64(loop.total.Load()/loop.visits.Load())/1e6, "mean-ms")
		})
	}
}
