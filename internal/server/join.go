package server

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"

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
	j := &joinStream{server: s, stream: stream}
	// Neither call may be abandoned, or the socket would never be closed. They fail only when the agent stops.
	lost, err := fetch(context.WithoutCancel(ctx), s, func(deadline.Time) <-chan struct{} {
		j.socket = s.Engine.NewSocket()
		return s.Engine.WatchSocket(j.socket)
	})
	if err != nil {
		return err
	}
	defer func() {
		_ = s.Loop.Do(context.WithoutCancel(ctx), func(now deadline.Time) { s.Engine.CloseSocket(now, j.socket) })
	}()

	requests, ended := make(chan *mldv1.JoinRequest), make(chan error, 1)
	go func() { ended <- j.receive(requests) }()
	for err == nil {
		select {
		case request := <-requests:
			err = j.answer(request)
		case <-lost:
			err = j.reportLosses()
		case err = <-ended:
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

type joinStream struct {
	server *Server
	stream grpc.BidiStreamingServer[mldv1.JoinRequest, mldv1.JoinResponse]
	socket listener.Socket

	wantsLosses bool
	untold      string // the warning that waits for the next answer, if it does not want them
}

// joinTurn is what one visit to the loop brings back.
type joinTurn struct {
	lost   []engine.LostJoin
	held   int
	answer *mldv1.JoinResponse
}

func (j *joinStream) receive(requests chan<- *mldv1.JoinRequest) error {
	for {
		request, err := j.stream.Recv()
		if err != nil {
			return err
		}
		select {
		case requests <- request:
		case <-j.stream.Context().Done():
			return statusOf(j.stream.Context().Err())
		}
	}
}

// answer tells of earlier losses first, so that none seems to concern the new filter.
func (j *joinStream) answer(request *mldv1.JoinRequest) error {
	j.wantsLosses = j.wantsLosses || request.GetReportLosses()
	group, f, refusal := parseJoin(request)
	if refusal != nil {
		return j.stream.Send(joinResponse(refusal, ""))
	}
	e, name := j.server.Engine, selector.ShownName(request.GetInterface())
	turn, err := fetch(j.stream.Context(), j.server, func(now deadline.Time) (turn joinTurn) {
		turn.answer = joinResponse(e.Listen(now, j.socket, name, group, f), e.JoinWarning(name, group, f))
		turn.lost, turn.held = e.TakeLostJoins(j.socket)
		return turn
	})
	if err == nil {
		err = j.tell(turn)
	}
	if err != nil {
		return err
	}
	turn.answer.Warning, j.untold = strings.Trim(j.untold+"; "+turn.answer.GetWarning(), "; "), ""
	return j.stream.Send(turn.answer)
}

func (j *joinStream) reportLosses() error {
	turn, err := fetch(j.stream.Context(), j.server, func(deadline.Time) (turn joinTurn) {
		turn.lost, turn.held = j.server.Engine.TakeLostJoins(j.socket)
		return turn
	})
	if err != nil {
		return err
	}
	return j.tell(turn)
}

// tell passes losses on. A client that has not asked for them would take one for an answer.
func (j *joinStream) tell(turn joinTurn) error {
	for _, loss := range turn.lost {
		notice := lossResponse(loss)
		switch {
		case j.wantsLosses:
			if err := j.stream.Send(notice); err != nil {
				return err
			}
		case turn.held == 0:
			return status.Error(codes.Code(notice.GetCode()), notice.GetError())
		case j.untold == "":
			j.untold = notice.GetError()
		default:
			j.untold = notice.GetError() + ", and other joins were lost too"
		}
	}
	return nil
}

func lossResponse(loss engine.LostJoin) *mldv1.JoinResponse {
	verb := "narrowed"
	if loss.Kept.IsNone() {
		verb = "ended"
	}
	response := joinResponse(fmt.Errorf("a reload %s the join of %v on %s: %w", verb, loss.Group, interfaceText(loss.Interface), loss.Cause), "")
	response.Lost = joinProto(loss.Interface, loss.Group, loss.Kept)
	return response
}

func joinProto(name string, group netip.Addr, f filter.Filter) *mldv1.Join {
	return &mldv1.Join{
		Interface: interfaceText(name), Group: group.String(),
		Mode: modeProto(f.Exclude), Sources: convertAll(f.Sources, netip.Addr.String),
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
	case errors.Is(refusal, engine.ErrRoleChanged):
		code = codes.Aborted
	case errors.Is(refusal, listener.ErrLimit):
		code = codes.ResourceExhausted
	}
	return &mldv1.JoinResponse{Code: uint32(code), Error: refusal.Error()}
}

// ListJoins lists what the host side reports, by interface and address.
func (s *Server) ListJoins(request *mldv1.ListJoinsRequest, stream grpc.ServerStreamingServer[mldv1.ListJoinsResponse]) error {
	return groupList[*mldv1.Join]{
		slice: s.Engine.JoinSlice,
		read: func(_ deadline.Time, name string, group netip.Addr) ([]*mldv1.Join, int) {
			f := s.Engine.JoinFilter(name, group)
			if f.IsNone() {
				return nil, 0
			}
			return []*mldv1.Join{joinProto(name, group, f)}, len(f.Sources)
		},
		send: func(joins []*mldv1.Join) error { return stream.Send(&mldv1.ListJoinsResponse{Joins: joins}) },
	}.serve(stream.Context(), s, request)
}
