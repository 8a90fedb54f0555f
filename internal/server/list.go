package server

import (
	"cmp"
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
	"github.com/mld-agent/mld-agent/internal/engine"
	"github.com/mld-agent/mld-agent/internal/mroute"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// A list takes its keys from the engine, sorts them here, and then fetches a
// chunk at a time. So the engine is never held for long, and an entry that goes
// meanwhile is left out.

// chunkSize is the number of rows in a response. A group's sources count too.
const chunkSize = 512

// fetch returns what read gives on the loop.
func fetch[T any](ctx context.Context, s *Server, read func(now deadline.Time) T) (T, error) {
	var result T
	if err := s.Loop.Do(ctx, func(now deadline.Time) { result = read(now) }); err != nil {
		var zero T
		return zero, statusOf(err)
	}
	return result, nil
}

func (s *Server) interfaces(ctx context.Context, patterns []string) ([]engine.Interface, error) {
	selected, err := parseInterfaces(patterns)
	if err != nil {
		return nil, err
	}
	return fetch(ctx, s, func(now deadline.Time) []engine.Interface { return s.Engine.Interfaces(now, selected) })
}

// ListInterfaces lists interfaces by name.
func (s *Server) ListInterfaces(
	request *mldv1.ListInterfacesRequest, stream grpc.ServerStreamingServer[mldv1.ListInterfacesResponse],
) error {
	interfaces, err := s.interfaces(stream.Context(), request.GetInterfaces())
	if err != nil {
		return err
	}
	for chunk := range slices.Chunk(interfaces, chunkSize) {
		if err := stream.Send(&mldv1.ListInterfacesResponse{Interfaces: convertAll(chunk, interfaceProto)}); err != nil {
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
		addresses: s.Engine.GroupAddresses,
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
	addresses func(name string) []netip.Addr
	read      func(now deadline.Time, name string, group netip.Addr) (items []Item, sources int)
	send      func([]Item) error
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
	interfaces, err := s.interfaces(ctx, request.GetInterfaces())
	if err != nil {
		return err
	}
	for _, view := range interfaces {
		if err := l.serveInterface(ctx, s, view.Name, prefixes); err != nil {
			return err
		}
	}
	return nil
}

func (l groupList[Item]) serveInterface(ctx context.Context, s *Server, name string, prefixes selector.Prefixes) error {
	keys, err := fetch(ctx, s, func(deadline.Time) []netip.Addr { return l.addresses(name) })
	if err != nil {
		return err
	}
	keys = slices.DeleteFunc(keys, func(key netip.Addr) bool { return !prefixes.Selects(key) })
	slices.SortFunc(keys, netip.Addr.Compare)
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
	keys, err := s.routeKeys(stream.Context(), prefixes)
	if err != nil || len(keys) == 0 {
		return err
	}
	silences, err := table.Silences()
	if err != nil {
		return status.Error(codes.Internal, err.Error())
	}
	slices.SortFunc(keys, func(a, b mroute.Key) int { return cmp.Or(a.Group.Compare(b.Group), a.Source.Compare(b.Source)) })
	// A route that went and came back during the walk is there twice.
	for chunk := range slices.Chunk(slices.Compact(keys), chunkSize) {
		routes, err := fetch(stream.Context(), s, func(now deadline.Time) []*mldv1.Route { return s.routes(now, chunk, silences) })
		if err == nil && len(routes) > 0 {
			err = stream.Send(&mldv1.ListRoutesResponse{Routes: routes})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// routeKeys returns the keys of the selected routes, unsorted. It takes a chunk at a time.
func (s *Server) routeKeys(ctx context.Context, prefixes selector.Prefixes) ([]mroute.Key, error) {
	var (
		keys   []mroute.Key
		cursor *mroute.Cursor
	)
	for {
		chunk, err := fetch(ctx, s, func(deadline.Time) (chunk []mroute.Key) {
			if cursor == nil {
				cursor = s.Engine.Routes().Cursor()
			}
			for len(chunk) < chunkSize && cursor.Next() {
				chunk = append(chunk, cursor.Key())
			}
			return chunk
		})
		last := len(chunk) < chunkSize
		keys = append(keys, slices.DeleteFunc(chunk, func(key mroute.Key) bool { return !prefixes.Selects(key.Group) })...)
		if last {
			return keys, err
		}
	}
}

// routes runs on the loop, because only there can an interface's name be looked up.
func (s *Server) routes(now deadline.Time, keys []mroute.Key, silences map[mroute.Key]time.Duration) []*mldv1.Route {
	name := func(ifindex int) string { return interfaceText(s.Engine.InterfaceName(ifindex)) }
	var routes []*mldv1.Route
	for _, key := range keys {
		if route, ok := s.Engine.Routes().Route(now, key); ok {
			var sinceLastPacket *durationpb.Duration
			if silence, ok := silences[key]; ok {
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
