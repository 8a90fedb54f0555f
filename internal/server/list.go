package server

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mroute"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// A list takes its keys from the engine, sorts them here, and then fetches a
// chunk at a time. So the engine is never held for long, and an entry that goes
// meanwhile is left out.

// chunkSize is the number of rows in a response. A group's sources count too.
const chunkSize = 512

// routesPerChunk is smaller, since a route takes a system call and may have a problem for each interface.
const routesPerChunk = 64

// fetch returns what read gives on the loop.
func fetch[T any](ctx context.Context, s *Server, read func(now deadline.Time) T) (T, error) {
	var result T
	if err := s.Loop.Do(ctx, func(now deadline.Time) { result = read(now) }); err != nil {
		var zero T
		return zero, statusOf(err)
	}
	return result, nil
}

// names returns the sorted names of the interfaces that a request selects.
func (s *Server) names(ctx context.Context, patterns []string) ([]string, error) {
	selected, err := parseInterfaces(patterns)
	if err != nil {
		return nil, err
	}
	names, err := s.Engine.SelectNames(ctx, s.Loop, selected)
	return names, statusOf(err)
}

// ListInterfaces lists interfaces by name.
func (s *Server) ListInterfaces(
	request *mldv1.ListInterfacesRequest, stream grpc.ServerStreamingServer[mldv1.ListInterfacesResponse],
) error {
	names, err := s.names(stream.Context(), request.GetInterfaces())
	if err != nil {
		return err
	}
	for chunk := range slices.Chunk(names, chunkSize) {
		views, err := s.Engine.ReadInterfaces(stream.Context(), s.Loop, chunk)
		if err != nil {
			return statusOf(err)
		}
		if err := stream.Send(&mldv1.ListInterfacesResponse{Interfaces: convertAll(views, interfaceProto)}); err != nil {
			return err
		}
	}
	return nil
}

// ListGroups lists groups by interface and address.
func (s *Server) ListGroups(
	request *mldv1.ListGroupsRequest, stream grpc.ServerStreamingServer[mldv1.ListGroupsResponse],
) error {
	return groupList[*mldv1.Group]{
		slice: s.Engine.GroupSlice,
		read: func(now deadline.Time, name string, address netip.Addr) ([]*mldv1.Group, int) {
			if group, ok := s.Engine.Group(now, name, address); ok {
				return []*mldv1.Group{groupProto(name, group)}, len(group.Sources)
			}
			return nil, 0
		},
		send: func(groups []*mldv1.Group) error { return stream.Send(&mldv1.ListGroupsResponse{Groups: groups}) },
	}.serve(stream.Context(), s, request)
}

// groupList is a list whose keys are an interface and a group.
type groupList[Item any] struct {
	// These two run on the loop. read also says how many sources or listeners its items hold.
	slice func(name string, from membership.Cursor) (groups []netip.Addr, next membership.Cursor)
	read  func(now deadline.Time, name string, group netip.Addr) (items []Item, sources int)
	send  func([]Item) error
}

type groupRequest interface {
	GetInterfaces() []string
	GetGroupPrefixes() []string
}

func (l groupList[Item]) serve(ctx context.Context, s *Server, request groupRequest) error {
	prefixes, err := parseGroups(request.GetGroupPrefixes())
	if err != nil {
		return err
	}
	names, err := s.names(ctx, request.GetInterfaces())
	if err != nil {
		return err
	}
	for _, name := range names {
		if err := l.serveInterface(ctx, s, name, prefixes); err != nil {
			return err
		}
	}
	return nil
}

func (l groupList[Item]) serveInterface(ctx context.Context, s *Server, name string, prefixes selector.Prefixes) error {
	scan := func(keep func(netip.Addr)) error {
		for cursor, more := membership.Cursor(0), true; more; more = cursor != 0 {
			groups, err := fetch(ctx, s, func(deadline.Time) (groups []netip.Addr) {
				groups, cursor = l.slice(name, cursor)
				return groups
			})
			if err != nil {
				return err
			}
			for _, group := range groups {
				if prefixes.Selects(group) {
					keep(group)
				}
			}
		}
		return nil
	}
	return pager[netip.Addr]{keysPerPage, netip.Addr.Compare, scan}.serve(func(page []netip.Addr) error {
		return l.servePage(ctx, s, name, page)
	})
}

func (l groupList[Item]) servePage(ctx context.Context, s *Server, name string, keys []netip.Addr) error {
	for len(keys) > 0 {
		chunk, err := fetch(ctx, s, func(now deadline.Time) (chunk []Item) {
			for rows := 0; len(keys) > 0 && rows < chunkSize; keys = keys[1:] {
				items, sources := l.read(now, name, keys[0])
				chunk, rows = append(chunk, items...), rows+max(len(items), 1)+sources
			}
			return chunk
		})
		if err == nil && len(chunk) > 0 {
			err = l.send(chunk)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// ListRoutes lists routes by group and source. With forwarding off there are none.
func (s *Server) ListRoutes(
	request *mldv1.ListRoutesRequest, stream grpc.ServerStreamingServer[mldv1.ListRoutesResponse],
) error {
	prefixes, err := parseGroups(request.GetGroupPrefixes())
	if err != nil {
		return err
	}
	table, err := fetch(stream.Context(), s, func(deadline.Time) *mroute.Table { return s.Engine.Routes() })
	if err != nil || table == nil {
		return err
	}
	ctx := stream.Context()
	scan := func(keep func(mroute.Key)) error { return s.scanRoutes(ctx, prefixes, keep) }
	// The pages are larger, since each costs a dump of the kernel's table.
	return pager[mroute.Key]{2 * keysPerPage, mroute.Key.Compare, scan}.serve(func(keys []mroute.Key) error {
		silences, err := table.Silences(keys)
		if err != nil {
			return status.Error(codes.Internal, err.Error())
		}
		for chunk := range slices.Chunk(keys, routesPerChunk) {
			routes, err := fetch(ctx, s, func(now deadline.Time) []*mldv1.Route { return s.routes(now, chunk, silences) })
			if err == nil && len(routes) > 0 {
				err = stream.Send(&mldv1.ListRoutesResponse{Routes: routes})
			}
			if err != nil {
				return err
			}
			silences = silences[len(chunk):]
		}
		return nil
	})
}

// scanRoutes passes the keys of the selected routes to keep, unsorted.
func (s *Server) scanRoutes(ctx context.Context, prefixes selector.Prefixes, keep func(mroute.Key)) error {
	var cursor *mroute.Cursor
	keys := make([]mroute.Key, 0, membership.SliceSize)
	for more := true; more; more = len(keys) == membership.SliceSize {
		if err := s.Loop.Do(ctx, func(deadline.Time) {
			if cursor == nil {
				cursor = s.Engine.Routes().Cursor()
			}
			for keys = keys[:0]; len(keys) < membership.SliceSize && cursor.Next(); {
				keys = append(keys, cursor.Key())
			}
		}); err != nil {
			return statusOf(err)
		}
		for _, key := range keys {
			if prefixes.Selects(key.Group) {
				keep(key)
			}
		}
	}
	return nil
}

// routes runs on the loop, because only there can an interface's name be looked up.
func (s *Server) routes(now deadline.Time, keys []mroute.Key, silences []time.Duration) []*mldv1.Route {
	name := func(ifindex int) string { return interfaceText(s.Engine.InterfaceName(ifindex)) }
	var routes []*mldv1.Route
	for n, key := range keys {
		if route, ok := s.Engine.Routes().Route(now, key); ok {
			var sinceLastPacket *durationpb.Duration
			if silence := silences[n]; silence != mroute.NoPacket {
				sinceLastPacket, route.Rate = durationpb.New(silence), route.Rate.AfterSilence(silence)
			}
			routes = append(routes, &mldv1.Route{
				Source:                key.Source.String(),
				Group:                 key.Group.String(),
				IncomingInterface:     name(route.Incoming),
				OutgoingInterfaces:    slices.Sorted(slices.Values(convertAll(route.Outgoing, name))),
				Packets:               route.Packets,
				Bytes:                 route.Bytes,
				WrongInterfacePackets: route.WrongInterface,
				WrongInterface:        name(route.StrayedOn),
				PacketsPerSecond:      route.Rate.Packets,
				BitsPerSecond:         route.Rate.Bits,
				RateWindow:            durationpb.New(route.Rate.Window),
				SinceLastPacket:       sinceLastPacket,
				Uptime:                durationpb.New(route.Uptime),
				Problems:              convertAll(s.Engine.RouteProblems(key), problemProto),
			})
		}
	}
	return routes
}
