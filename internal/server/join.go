package server

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/engine"
	"github.com/mld-agent/mld-agent/internal/listener"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/selector"
)

const maxJoinStreams = 1024

// Join treats the stream like a socket on a host (RFC 3810 §3): the groups that it
// joins stay joined until it leaves them or ends.
func (s *Server) Join(stream grpc.BidiStreamingServer[mldv1.JoinRequest, mldv1.JoinResponse]) error {
	defer s.joinStreams.Add(-1)
	if s.joinStreams.Add(1) > maxJoinStreams {
		s.joinStreamsRefused.Add(1)
		return status.Errorf(codes.ResourceExhausted, "the limit of %d join streams is reached", maxJoinStreams)
	}
	ctx := stream.Context()
	socket, err := fetch(ctx, s, func(deadline.Time) listener.Socket { return s.Engine.NewSocket() })
	if err != nil {
		return err
	}
	defer func() {
		// It fails only when the agent stops, which leaves every group anyway.
		_ = s.Loop.Do(context.WithoutCancel(ctx), func(now deadline.Time) { s.Engine.CloseSocket(now, socket) })
	}()

	for {
		request, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		group, f, refusal := parseJoin(request)
		response := joinResponse(refusal, "")
		if refusal == nil {
			response, err = fetch(ctx, s, func(now deadline.Time) *mldv1.JoinResponse {
				name := request.GetInterface()
				return joinResponse(s.Engine.Listen(now, socket, name, group, f), s.Engine.JoinWarning(name, group, f))
			})
		}
		if err == nil {
			err = stream.Send(response)
		}
		if err != nil {
			return err
		}
	}
}

func parseJoin(request *mldv1.JoinRequest) (group netip.Addr, f filter.Filter, err error) {
	if group, err = selector.ParseAddress(request.GetGroup()); err != nil {
		return group, f, fmt.Errorf("group: %w", err)
	}
	sources, err := selector.ParseAll(request.GetSources(), selector.ParseAddress)
	if err != nil {
		return group, f, fmt.Errorf("sources: %w", err)
	}
	f = filter.Filter{Exclude: request.GetMode() == mldv1.FilterMode_FILTER_MODE_EXCLUDE, Sources: filter.NewSet(sources...)}
	if request.GetMode() != modeProto(f.Exclude) {
		return group, f, errors.New("mode must be FILTER_MODE_INCLUDE or FILTER_MODE_EXCLUDE")
	}
	return group, f, nil
}

func joinResponse(refusal error, warning string) *mldv1.JoinResponse {
	code := codes.InvalidArgument
	switch {
	case refusal == nil:
		return &mldv1.JoinResponse{Warning: interfaceText(warning)}
	case errors.Is(refusal, engine.ErrUnknownInterface):
		code = codes.NotFound
	case errors.Is(refusal, engine.ErrForbidden):
		code = codes.PermissionDenied
	case errors.Is(refusal, listener.ErrLimit):
		code = codes.ResourceExhausted
	}
	return &mldv1.JoinResponse{Code: uint32(code), Error: refusal.Error()}
}

// ListJoins lists what the host side reports, by interface and address.
func (s *Server) ListJoins(request *mldv1.ListJoinsRequest, stream grpc.ServerStreamingServer[mldv1.ListJoinsResponse]) error {
	return groupList[*mldv1.Join]{
		addresses: s.Engine.JoinAddresses,
		read: func(_ deadline.Time, name string, group netip.Addr) ([]*mldv1.Join, int) {
			f := s.Engine.JoinFilter(name, group)
			if f.IsNone() {
				return nil, 0
			}
			return []*mldv1.Join{{
				Interface: interfaceText(name), Group: group.String(),
				Mode: modeProto(f.Exclude), Sources: convertAll(f.Sources, netip.Addr.String),
			}}, len(f.Sources)
		},
		send: func(joins []*mldv1.Join) error { return stream.Send(&mldv1.ListJoinsResponse{Joins: joins}) },
	}.serve(stream.Context(), s, request)
}
