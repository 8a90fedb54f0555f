package server

import (
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/engine/hub"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

const (
	defaultHeartbeat = 5 * time.Second
	minHeartbeat     = 100 * time.Millisecond
	maxHeartbeat     = time.Hour
)

var (
	kinds = [...]mldv1.WatchResponse_Kind{
		hub.SnapshotBegin: mldv1.WatchResponse_KIND_SNAPSHOT_BEGIN,
		hub.Snapshot:      mldv1.WatchResponse_KIND_SNAPSHOT,
		hub.Synced:        mldv1.WatchResponse_KIND_SYNCED,
		hub.Changes:       mldv1.WatchResponse_KIND_CHANGES,
		hub.Heartbeat:     mldv1.WatchResponse_KIND_HEARTBEAT,
	}
	ops = [...]mldv1.MembershipEvent_Op{
		notify.Add:    mldv1.MembershipEvent_OP_ADD,
		notify.Remove: mldv1.MembershipEvent_OP_REMOVE,
	}
	reasons = [...]mldv1.MembershipEvent_Reason{
		notify.Leave:        mldv1.MembershipEvent_REASON_LEAVE,
		notify.Timeout:      mldv1.MembershipEvent_REASON_TIMEOUT,
		notify.LinkLoss:     mldv1.MembershipEvent_REASON_LINK_LOSS,
		notify.FilterChange: mldv1.MembershipEvent_REASON_FILTER_CHANGE,
		notify.Policy:       mldv1.MembershipEvent_REASON_POLICY,
		notify.Cleared:      mldv1.MembershipEvent_REASON_CLEARED,
		notify.Displaced:    mldv1.MembershipEvent_REASON_DISPLACED,
	}
)

// Watch streams a snapshot, and then every change.
func (s *Server) Watch(request *mldv1.WatchRequest, stream grpc.ServerStreamingServer[mldv1.WatchResponse]) error {
	parsed, err := parseWatchRequest(request)
	if err != nil {
		return err
	}
	var (
		sequence uint64
		events   []byte
	)
	publisher := hub.Publisher{Loop: s.Loop, State: s.Engine}
	return statusOf(s.Hub.Stream(stream.Context(), publisher, parsed, func(message *hub.Message) error {
		// A subscriber that stops reading pins a few responses, so they are kept small.
		for rest, more := message.Events, true; more; {
			part := rest[:min(len(rest), chunkSize)]
			rest = rest[len(part):]
			more = len(rest) > 0
			sequence++
			response := &mldv1.WatchResponse{
				InstanceId: s.instanceID, Sequence: sequence, Kind: kinds[message.Kind], More: message.More || more && message.Kind == hub.Changes,
			}
			if events, err = appendEvents(events[:0], part); err != nil {
				return err
			}
			response.ProtoReflect().SetUnknown(events) // protobuf sends unknown fields unchanged
			if err := stream.Send(response); err != nil {
				return err
			}
		}
		return nil
	}))
}

func parseWatchRequest(request *mldv1.WatchRequest) (parsed hub.Request, err error) {
	parsed = hub.Request{LinkScope: request.GetIncludeLinkScope(), Heartbeat: defaultHeartbeat}
	if interval := request.GetHeartbeatInterval(); interval != nil {
		parsed.Heartbeat = interval.AsDuration()
	}
	if parsed.Heartbeat < minHeartbeat || parsed.Heartbeat > maxHeartbeat {
		return parsed, status.Errorf(codes.InvalidArgument,
			"heartbeat_interval is %v, but must be from %v to %v", parsed.Heartbeat, minHeartbeat, maxHeartbeat)
	}
	if parsed.Interfaces, err = parseInterfaces(request.GetInterfaces()); err != nil {
		return parsed, err
	}
	parsed.Groups, err = parseGroups(request.GetGroupPrefixes())
	return parsed, err
}
