package top

import (
	"cmp"
	"context"
	"errors"
	"io"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"google.golang.org/grpc"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/cause"
	"github.com/mld-agent/mld-agent/internal/mld"
)

const (
	readTimeout = 10 * time.Second
	maxEvents   = 100
	anySource   = "any"
)

// view is what one reading found.
type view struct {
	at         time.Time
	forwarding bool
	interfaces []*mldv1.Interface
	streams    []stream
	events     []*mldv1.HistoryEvent // oldest first
}

// stream is a route, or a membership that has none.
type stream struct {
	group, source string
	route         *mldv1.Route // or nil
	listeners     []string     // interfaces, each with its number of hosts if they are tracked
	cause         string
}

// membership is a group on one interface.
type membership struct {
	*mldv1.Group
	hosts []*mldv1.Listener
}

func (o Options) read(ctx context.Context) (*view, error) {
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	statistics, err := o.API.GetStatistics(ctx, &mldv1.GetStatisticsRequest{})
	if err != nil {
		return nil, err
	}
	history, err := o.API.GetHistory(ctx, &mldv1.GetHistoryRequest{GroupPrefixes: o.Groups, Limit: maxEvents})
	if err != nil {
		return nil, err
	}
	interfaces, interfacesErr := list(ctx, o.API.ListInterfaces, &mldv1.ListInterfacesRequest{}, (*mldv1.ListInterfacesResponse).GetInterfaces)
	groups, groupsErr := list(ctx, o.API.ListGroups, &mldv1.ListGroupsRequest{GroupPrefixes: o.Groups}, (*mldv1.ListGroupsResponse).GetGroups)
	hosts, hostsErr := list(ctx, o.API.ListListeners, &mldv1.ListListenersRequest{GroupPrefixes: o.Groups}, (*mldv1.ListListenersResponse).GetListeners)
	routes, routesErr := list(ctx, o.API.ListRoutes, &mldv1.ListRoutesRequest{GroupPrefixes: o.Groups}, (*mldv1.ListRoutesResponse).GetRoutes)
	if err := cmp.Or(interfacesErr, groupsErr, hostsErr, routesErr); err != nil {
		return nil, err
	}
	forwarding := statistics.GetForwarding().GetEnabled()
	return &view{
		at: time.Now(), forwarding: forwarding, interfaces: interfaces,
		streams: findStreams(routes, groups, hosts, forwarding),
		events:  slices.DeleteFunc(history.GetEvents(), isLinkScopeChatter),
	}, nil
}

func list[Request, Chunk, Item any](
	ctx context.Context, call func(context.Context, Request, ...grpc.CallOption) (grpc.ServerStreamingClient[Chunk], error),
	request Request, items func(*Chunk) []Item,
) (all []Item, err error) {
	chunks, err := call(ctx, request)
	for err == nil {
		var chunk *Chunk
		if chunk, err = chunks.Recv(); err == nil {
			all = append(all, items(chunk)...)
		}
	}
	if errors.Is(err, io.EOF) {
		return all, nil
	}
	return nil, err
}

func isLinkScope(group string) bool {
	address, err := netip.ParseAddr(group)
	return err == nil && !mld.IsRoutable(address)
}

// isLinkScopeChatter is true of the joins and leaves that every host makes for its own addresses.
func isLinkScopeChatter(event *mldv1.HistoryEvent) bool {
	return isLinkScope(event.GetGroup()) && event.GetKind() != "refusal"
}

// findStreams returns the routes, and what is wanted but has none, the most telling first.
func findStreams(routes []*mldv1.Route, groups []*mldv1.Group, hosts []*mldv1.Listener, forwarding bool) []stream {
	type place struct{ name, group string }
	hostsAt := map[place][]*mldv1.Listener{}
	for _, host := range hosts {
		at := place{host.GetInterface(), host.GetGroup()}
		hostsAt[at] = append(hostsAt[at], host)
	}
	members := map[string][]membership{}
	for _, g := range groups {
		members[g.GetGroup()] = append(members[g.GetGroup()], membership{g, hostsAt[place{g.GetInterface(), g.GetGroup()}]})
	}

	var streams []stream
	type key struct{ group, source string }
	listed := map[key]bool{}
	for _, route := range routes {
		s := stream{group: route.GetGroup(), source: route.GetSource(), route: route}
		s.listeners = listenersOf(members[s.group], s.source)
		for _, problem := range route.GetProblems() {
			s.cause = cmp.Or(s.cause, problem.GetCause())
		}
		streams = append(streams, s)
		listed[key{s.group, s.source}] = true
		if len(s.listeners) > 0 {
			listed[key{s.group, anySource}] = true
		}
	}
	for _, g := range groups {
		for _, source := range wantedSources(g) {
			s := stream{group: g.GetGroup(), source: source}
			if listed[key{s.group, source}] || isLinkScope(s.group) {
				continue
			}
			listed[key{s.group, source}] = true
			if s.listeners = listenersOf(members[s.group], source); forwarding {
				s.cause = cause.NotArriving.String()
			}
			streams = append(streams, s)
		}
	}
	slices.SortStableFunc(streams, func(a, b stream) int {
		return cmp.Or(cmp.Compare(a.rank(), b.rank()), cmp.Compare(b.magnitude(), a.magnitude()))
	})
	return streams
}

// The ranks of streams, from the top of the screen.
const (
	rankStopped = iota // wanted, and stopped here
	rankFlowing
	rankAbsent
	rankUnwanted
)

func (s *stream) rank() int {
	switch {
	case s.route == nil:
		return rankAbsent
	case s.cause == "":
		return rankFlowing
	case len(s.listeners) > 0 && s.cause != cause.NoListener.String():
		return rankStopped
	default:
		return rankUnwanted
	}
}

// magnitude is a coarse bit rate, so that streams of about the same rate do not keep changing places.
func (s *stream) magnitude() int { return math.Ilogb(1 + s.route.GetBitsPerSecond()) }

func wantedSources(g *mldv1.Group) (sources []string) {
	if g.GetMode() == mldv1.FilterMode_FILTER_MODE_EXCLUDE {
		return []string{anySource}
	}
	for _, source := range g.GetSources() {
		sources = append(sources, source.GetAddress())
	}
	return sources
}

func listenersOf(members []membership, source string) (names []string) {
	for _, m := range members {
		if !m.wants(source) {
			continue
		}
		name, hosts := m.GetInterface(), 0
		for _, host := range m.hosts {
			if slices.Contains(host.GetSources(), source) == (host.GetMode() == mldv1.FilterMode_FILTER_MODE_INCLUDE) {
				hosts++
			}
		}
		if hosts > 0 {
			name += "(" + strconv.Itoa(hosts) + ")"
		}
		names = append(names, name)
	}
	return names
}

func (m membership) wants(source string) bool {
	for _, s := range m.GetSources() {
		if s.GetAddress() == source {
			return s.GetForward()
		}
	}
	return m.GetMode() == mldv1.FilterMode_FILTER_MODE_EXCLUDE
}
