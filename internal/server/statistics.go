package server

import (
	"context"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/engine"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
)

// GetStatistics returns the counters of the agent and of the selected interfaces.
func (s *Server) GetStatistics(
	ctx context.Context, request *mldv1.GetStatisticsRequest,
) (*mldv1.GetStatisticsResponse, error) {
	names, err := s.names(ctx, request.GetInterfaces())
	if err != nil {
		return nil, err
	}
	interfaces, err := s.Engine.ReadInterfaces(ctx, s.Loop, names)
	if err != nil {
		return nil, statusOf(err)
	}
	memory, err := fetch(ctx, s, func(deadline.Time) engine.Memory { return s.Engine.Memory() })
	if err != nil {
		return nil, err
	}
	forwarding, err := fetch(ctx, s, s.forwardingStatistics)
	if err != nil {
		return nil, err
	}
	subscribers := s.Hub.Statistics()
	return &mldv1.GetStatisticsResponse{
		Agent: &mldv1.AgentStatistics{
			InstanceId:            s.instanceID,
			Version:               s.Version,
			Uptime:                durationpb.New(time.Since(s.started)),
			Subscribers:           uint64(subscribers.Subscribers),
			SubscriberResyncs:     subscribers.Resyncs,
			SubscribersRefused:    subscribers.Refused,
			LinkResyncs:           s.LinkResyncs(),
			JoinStreams:           uint64(s.joinStreams.Load()),
			JoinStreamsRefused:    s.joinStreamsRefused.Load(),
			StateMemoryBytes:      uint64(memory.Used),
			StateMemoryLimitBytes: uint64(memory.Limit),
		},
		Forwarding: forwarding,
		Interfaces: convertAll(interfaces, countersProto),
		Endpoints:  convertAll(s.gates, (*gate).statistics),
	}, nil
}

func (s *Server) forwardingStatistics(deadline.Time) *mldv1.ForwardingStatistics {
	routes := s.Engine.Routes()
	if routes == nil {
		return &mldv1.ForwardingStatistics{}
	}
	statistics := routes.Statistics()
	return &mldv1.ForwardingStatistics{
		Enabled:       true,
		Routes:        uint64(statistics.Routes),
		RouteLimit:    uint64(statistics.Limit),
		Upcalls:       statistics.Upcalls,
		RoutesRefused: statistics.Refused,
		RoutesEvicted: statistics.Evicted,
		RoutesExpired: statistics.Expired,
		KernelErrors:  statistics.KernelErrors,
	}
}

func countersProto(view engine.Interface) *mldv1.InterfaceStatistics {
	converted := &mldv1.InterfaceStatistics{
		Name:     interfaceText(view.Name),
		Received: map[string]uint64{}, Sent: map[string]uint64{},
		Dropped: map[string]uint64{}, Ignored: map[string]uint64{},
		SendErrors: view.Counters.SendErrors, KernelDrops: view.Counters.KernelDrops,
		StateMemoryBytes: uint64(view.Memory),
	}
	if host := view.Heaviest; host.Groups > 0 {
		converted.HeaviestHost = &mldv1.HostUsage{Address: addressText(host.Address), Groups: uint64(host.Groups), Sources: uint64(host.Sources)}
	}
	for messageType := range mld.TypeCount {
		putNonZero(converted.Received, messageType.String(), view.Counters.Received[messageType])
		putNonZero(converted.Sent, messageType.String(), view.Counters.Sent[messageType])
	}
	for reason := range discard.Count {
		counts := converted.Dropped
		if reason.IsRecord() {
			counts = converted.Ignored
		}
		putNonZero(counts, reason.String(), view.Counters.Discarded[reason])
	}
	return converted
}

func putNonZero(counts map[string]uint64, key string, count uint64) {
	if count > 0 {
		counts[key] = count
	}
}
