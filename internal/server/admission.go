package server

import (
	"context"
	"path"
	"strings"

	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/reflection/grpc_reflection_v1alpha"
	"google.golang.org/grpc/stats"
	"google.golang.org/grpc/status"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
)

// method says how calls of one RPC are admitted.
type method struct {
	readOnly bool
	limit    refusal // the one that it counts against besides callLimit, if any
}

// A method that is not listed counts as a write, so a new one is never open by accident.
var methods = map[string]method{
	mldv1.MldService_Join_FullMethodName:           {limit: joinLimit},
	mldv1.MldService_Watch_FullMethodName:          {readOnly: true, limit: watchLimit},
	mldv1.MldService_ListInterfaces_FullMethodName: {readOnly: true, limit: listLimit},
	mldv1.MldService_ListGroups_FullMethodName:     {readOnly: true, limit: listLimit},
	mldv1.MldService_ListListeners_FullMethodName:  {readOnly: true, limit: listLimit},
	mldv1.MldService_ListJoins_FullMethodName:      {readOnly: true, limit: listLimit},
	mldv1.MldService_ListRoutes_FullMethodName:     {readOnly: true, limit: listLimit},
	mldv1.MldService_GetHistory_FullMethodName:     {readOnly: true, limit: listLimit},
	mldv1.MldService_GetConfig_FullMethodName:      {readOnly: true, limit: listLimit},
	mldv1.MldService_Explain_FullMethodName:        {readOnly: true, limit: explainLimit},
	mldv1.MldService_GetStatistics_FullMethodName:  {readOnly: true},

	grpc_health_v1.Health_Check_FullMethodName: {readOnly: true},
	grpc_health_v1.Health_List_FullMethodName:  {readOnly: true},
	grpc_health_v1.Health_Watch_FullMethodName: {readOnly: true},

	grpc_reflection_v1.ServerReflection_ServerReflectionInfo_FullMethodName:      {readOnly: true},
	grpc_reflection_v1alpha.ServerReflection_ServerReflectionInfo_FullMethodName: {readOnly: true},
}

func (g *gate) interceptCall(ctx context.Context, request any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (response any, err error) {
	err = g.admit(ctx, info.FullMethod, func() (err error) {
		response, err = handler(ctx, request)
		return err
	})
	return response, err
}

func (g *gate) interceptStream(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handler grpc.StreamHandler) error {
	return g.admit(stream.Context(), info.FullMethod, func() error { return handler(service, stream) })
}

// admit runs a call, if the endpoint allows it and has room for it.
func (g *gate) admit(ctx context.Context, name string, call func() error) error {
	m := methods[name]
	if !m.readOnly && !g.Writable {
		g.refuse(readOnly, peerField(ctx), zap.String("method", path.Base(name)))
		return status.Errorf(codes.PermissionDenied,
			"%s changes the agent, and TCP clients are read-only: use the Unix socket, or run the agent with --tcp-write", path.Base(name))
	}
	for _, limit := range []refusal{callLimit, m.limit} {
		if limit == "" {
			continue
		}
		places, what := g.Limits.of(limit)
		defer g.count(limit, -1)
		if g.count(limit, +1) > places {
			g.refuse(limit, peerField(ctx), zap.String("method", path.Base(name)))
			return status.Errorf(codes.ResourceExhausted, "the limit of %d %s at once over %s is reached", places, what, g.Name)
		}
	}
	return call()
}

func (l Limits) of(limit refusal) (places int, what string) {
	switch limit {
	case listLimit:
		return l.Lists, "lists"
	case joinLimit:
		return l.Joins, "join streams"
	case explainLimit:
		return l.Explains, "explain calls"
	case watchLimit:
		return l.Watches, "subscribers"
	default:
		return l.Calls, "calls"
	}
}

func (g *gate) count(limit refusal, change int) int {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.inProgress[limit] += change
	return g.inProgress[limit]
}

// JoinStreams returns how many Join streams are open over all endpoints, and how
// many the limit on that total has refused.
func (s *Server) JoinStreams() (open, refused uint64) {
	return uint64(s.joinStreams.Load()), s.joinStreamsRefused.Load()
}

func peerField(ctx context.Context) zap.Field {
	if p, ok := peer.FromContext(ctx); ok {
		return zap.Stringer("peer", p.Addr)
	}
	return zap.Skip()
}

// oversizeCounter counts requests that are too large. gRPC refuses them before
// any interceptor runs, and only the text tells them from other limits.
type oversizeCounter struct{ gate *gate }

func (c oversizeCounter) HandleRPC(ctx context.Context, event stats.RPCStats) {
	end, ok := event.(*stats.End)
	if ok && status.Code(end.Error) == codes.ResourceExhausted && strings.Contains(end.Error.Error(), "larger than max") {
		c.gate.refuse(requestSize, peerField(ctx))
	}
}

func (oversizeCounter) TagRPC(ctx context.Context, _ *stats.RPCTagInfo) context.Context   { return ctx }
func (oversizeCounter) TagConn(ctx context.Context, _ *stats.ConnTagInfo) context.Context { return ctx }
func (oversizeCounter) HandleConn(context.Context, stats.ConnStats)                       {}
