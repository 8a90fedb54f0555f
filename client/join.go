package client

import (
	"context"
	"errors"
	"io"
	"net/netip"
	"sync"
	"sync/atomic"
	"unicode/utf8"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
)

// ErrSocketClosed means that a Socket was closed, and has left its groups.
var ErrSocketClosed = errors.New("the socket is closed")

// maxRequestSources is more than any agent allows, and fits gRPC's 4 MiB a message.
const maxRequestSources = 1 << 16

// Socket holds joins, which last as long as it does. A join has the agent ask
// the network for traffic. It delivers none to this or any other application.
// A Socket is safe for concurrent use.
type Socket struct {
	stream  grpc.BidiStreamingClient[mldv1.JoinRequest, mldv1.JoinResponse]
	cancel  context.CancelCauseFunc
	turn    sync.Mutex           // One request is under way at a time.
	warn    func(warning string) // Guarded by turn.
	lost    atomic.Pointer[func(LostJoin)]
	answers chan *mldv1.JoinResponse
	done    chan struct{}
	err     error // Set before done is closed.
}

// OpenSocket returns a socket without joins. It ends when ctx does, when it is
// closed, or when the agent stops. It does not reconnect.
func (c *Client) OpenSocket(ctx context.Context) (*Socket, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	stream, err := c.api.Join(ctx)
	if err != nil {
		cancel(err)
		return nil, err
	}
	s := &Socket{stream: stream, cancel: cancel, answers: make(chan *mldv1.JoinResponse, 1), done: make(chan struct{})}
	go s.receive(ctx)
	return s, nil
}

func (s *Socket) receive(ctx context.Context) {
	defer close(s.done)
	for {
		answer, err := s.stream.Recv()
		if err != nil {
			s.cancel(err)
			s.err = context.Cause(ctx)
			return
		}
		if answer.GetLost() != nil {
			s.reportLoss(answer)
			continue
		}
		select {
		case s.answers <- answer:
		default:
			s.cancel(errors.New("the agent answered a request that was not made"))
		}
	}
}

// OnWarning has later joins call warn, before they return, if the agent takes the
// join but doubts that it will bring a stream. warn must not use the socket.
func (s *Socket) OnWarning(warn func(warning string)) {
	s.turn.Lock()
	defer s.turn.Unlock()
	s.warn = warn
}

// LostJoin is a join that a reload of the agent has ended or narrowed.
type LostJoin struct {
	Interface string
	Group     netip.Addr
	// Sources are those that it still listens to. There are none if it has ended.
	Sources []netip.Addr
	// Cause is a gRPC status error.
	Cause error
}

// OnLoss has the socket call lost for each join that a reload ends or narrows. The socket and its
// other joins go on. Call it before joining. lost runs on another goroutine, and must not use the socket.
//
// Without it, a loss is a warning at the next call, or ends the socket if no join is left.
func (s *Socket) OnLoss(lost func(LostJoin)) { s.lost.Store(&lost) }

func (s *Socket) lossHandler() func(LostJoin) {
	if lost := s.lost.Load(); lost != nil {
		return *lost
	}
	return nil
}

func (s *Socket) reportLoss(notice *mldv1.JoinResponse) {
	loss := LostJoin{Interface: notice.GetLost().GetInterface(), Cause: status.Error(codes.Code(notice.GetCode()), notice.GetError())}
	err := loss.Group.UnmarshalText([]byte(notice.GetLost().GetGroup()))
	for _, text := range notice.GetLost().GetSources() {
		source, bad := netip.ParseAddr(text)
		loss.Sources, err = append(loss.Sources, source), errors.Join(err, bad)
	}
	if lost := s.lossHandler(); lost != nil && err == nil {
		lost(loss)
	} else {
		s.cancel(errors.Join(loss.Cause, err))
	}
}

// Join listens to group from any source but the excluded ones. Like JoinSources,
// it replaces the socket's earlier filter for the group. A refusal is a gRPC
// status error, and leaves the socket as it was.
func (s *Socket) Join(iface string, group netip.Addr, excluded ...netip.Addr) error {
	return s.listen(iface, group, mldv1.FilterMode_FILTER_MODE_EXCLUDE, excluded)
}

// JoinSources listens to group from the given sources only.
func (s *Socket) JoinSources(iface string, group netip.Addr, sources ...netip.Addr) error {
	return s.listen(iface, group, mldv1.FilterMode_FILTER_MODE_INCLUDE, sources)
}

// Leave stops listening to group.
func (s *Socket) Leave(iface string, group netip.Addr) error { return s.JoinSources(iface, group) }

func (s *Socket) listen(iface string, group netip.Addr, mode mldv1.FilterMode, sources []netip.Addr) error {
	// These two faults are caught here, because gRPC would end the stream over them, and so drop
	// the socket's other joins.
	if !utf8.ValidString(iface) {
		return status.Errorf(codes.InvalidArgument, "the interface name %q is not UTF-8", iface)
	}
	if len(sources) > maxRequestSources {
		return status.Errorf(codes.ResourceExhausted, "%d sources are more than an agent allows", len(sources))
	}
	request := &mldv1.JoinRequest{Interface: iface, Group: group.String(), Mode: mode, ReportLosses: s.lossHandler() != nil}
	for _, source := range sources {
		request.Sources = append(request.Sources, source.String())
	}
	s.turn.Lock()
	defer s.turn.Unlock()
	if err := s.stream.Send(request); err != nil && !errors.Is(err, io.EOF) { // After EOF, Recv has the cause.
		s.cancel(err)
	}
	var answer *mldv1.JoinResponse
	select {
	case answer = <-s.answers:
	case <-s.done:
		if len(s.answers) == 0 {
			return s.err
		}
		answer = <-s.answers // it came just before the end
	}
	if answer.GetWarning() != "" && s.warn != nil {
		s.warn(answer.GetWarning())
	}
	return status.Error(codes.Code(answer.GetCode()), answer.GetError())
}

// Wait waits for the socket to end, and says why it did.
func (s *Socket) Wait() error {
	<-s.done
	return s.err
}

// Close leaves every group.
func (s *Socket) Close() {
	s.cancel(ErrSocketClosed)
	<-s.done
}
