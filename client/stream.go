package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
)

const (
	defaultHeartbeat = 5 * time.Second
	missedHeartbeats = 3
	// minSilence is the least silence after which the client gives up on a stream. Giving up on
	// an agent that is merely busy would only make it send another snapshot.
	minSilence = time.Second
)

var (
	// ErrSilent means that the agent sent nothing for three heartbeat intervals.
	ErrSilent = errors.New("the agent has been silent")
	// ErrProtocol means that a response was malformed, missing or out of order.
	ErrProtocol = errors.New("invalid watch stream")
)

// WatchOptions selects what is streamed. The zero value selects every routable
// group on every interface.
type WatchOptions struct {
	Interfaces       []string       // Names or globs; empty selects all.
	Groups           []netip.Prefix // Empty selects all.
	IncludeLinkScope bool
	Heartbeat        time.Duration // From 100 ms to 1 h; zero means 5 s.
}

// Response is one validated step of a stream. The fields are those of [mldv1.WatchResponse].
type Response struct {
	InstanceID string
	Sequence   uint64
	Kind       mldv1.WatchResponse_Kind
	Events     []Event
	More       bool
}

// Stream is a single watch stream. It neither reconnects nor keeps a view.
type Stream struct {
	wire       mldv1.MldService_WatchClient
	cancel     context.CancelCauseFunc
	cause      func() error
	watchdog   *time.Timer
	maxSilence time.Duration

	instanceID string
	sequence   uint64
	synced     bool
	err        error
}

// Watch opens one stream, which lasts until ctx ends, Recv fails or Close is called.
func (c *Client) Watch(ctx context.Context, options WatchOptions) (*Stream, error) {
	heartbeat := cmp.Or(options.Heartbeat, defaultHeartbeat)
	request := &mldv1.WatchRequest{
		Interfaces:        options.Interfaces,
		IncludeLinkScope:  options.IncludeLinkScope,
		HeartbeatInterval: durationpb.New(heartbeat),
	}
	for _, prefix := range options.Groups {
		request.GroupPrefixes = append(request.GroupPrefixes, prefix.String())
	}

	ctx, cancel := context.WithCancelCause(ctx)
	s := &Stream{
		cancel:     cancel,
		cause:      func() error { return context.Cause(ctx) },
		maxSilence: max(missedHeartbeats*heartbeat, minSilence),
	}
	s.watchdog = time.AfterFunc(s.maxSilence, func() { cancel(fmt.Errorf("%w for %v", ErrSilent, s.maxSilence)) })
	defer s.watchdog.Stop()

	var err error
	if s.wire, err = c.api.Watch(ctx, request); err != nil {
		return nil, s.fail(err)
	}
	return s, nil
}

// Recv waits for the next response. After an error the stream is closed, and
// whatever was built from it is out of sync.
func (s *Stream) Recv() (Response, error) {
	if s.err != nil {
		return Response{}, s.err
	}
	// Only the time spent in Recv counts as silence, because a slow caller is not the agent's
	// fault.
	s.watchdog.Reset(s.maxSilence)
	wire, err := s.wire.Recv()
	s.watchdog.Stop()
	if err != nil {
		return Response{}, s.fail(err)
	}
	events, err := decodeEvents(wire.GetEvents())
	if err = errors.Join(s.advance(wire), err); err != nil {
		return Response{}, s.fail(fmt.Errorf("%w: %w", ErrProtocol, err))
	}
	return Response{InstanceID: s.instanceID, Sequence: s.sequence, Kind: wire.GetKind(), Events: events, More: wire.GetMore()}, nil
}

// Close ends the stream. It may be called while Recv waits.
func (s *Stream) Close() { s.cancel(nil) }

func (s *Stream) fail(err error) error {
	s.cancel(err)
	s.err = s.cause()
	return s.err
}

// advance checks that r may follow what came before.
func (s *Stream) advance(r *mldv1.WatchResponse) error {
	kind, first := r.GetKind(), s.sequence == 0
	switch {
	case r.GetSequence() != s.sequence+1:
		return fmt.Errorf("got sequence number %d, want %d", r.GetSequence(), s.sequence+1)
	case r.GetInstanceId() == "":
		return errors.New("no instance id")
	case !first && r.GetInstanceId() != s.instanceID:
		return fmt.Errorf("instance id changed from %q to %q", s.instanceID, r.GetInstanceId())
	case first && kind != mldv1.WatchResponse_KIND_SNAPSHOT_BEGIN,
		!s.synced && kind == mldv1.WatchResponse_KIND_CHANGES,
		s.synced && (kind == mldv1.WatchResponse_KIND_SNAPSHOT || kind == mldv1.WatchResponse_KIND_SYNCED):
		return fmt.Errorf("%v is out of order", kind)
	}
	s.instanceID, s.sequence = r.GetInstanceId(), r.GetSequence()
	if kind == mldv1.WatchResponse_KIND_SNAPSHOT_BEGIN || kind == mldv1.WatchResponse_KIND_SYNCED {
		s.synced = kind == mldv1.WatchResponse_KIND_SYNCED
	}
	return nil
}
