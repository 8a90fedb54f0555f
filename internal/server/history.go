package server

import (
	"context"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/engine"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

// GetHistory returns the latest events that the request selects.
func (s *Server) GetHistory(ctx context.Context, request *mldv1.GetHistoryRequest) (*mldv1.GetHistoryResponse, error) {
	interfaces, err := parseInterfaces(request.GetInterfaces())
	if err != nil {
		return nil, err
	}
	groups, err := parseGroups(request.GetGroupPrefixes())
	if err != nil {
		return nil, err
	}
	var origin time.Time // of the loop's clock
	events, err := fetch(ctx, s, func(now deadline.Time) []engine.Event {
		origin = time.Now().Add(-now.Sub(0))
		return s.Engine.History()
	})
	if err != nil {
		return nil, err
	}
	events = slices.DeleteFunc(events, func(e engine.Event) bool { return !interfaces.Selects(e.Interface) || !groups.Selects(e.Group) })
	if limit := request.GetLimit(); limit > 0 && uint32(len(events)) > limit {
		events = events[len(events)-int(limit):]
	}
	return &mldv1.GetHistoryResponse{Events: convertAll(events, func(event engine.Event) *mldv1.HistoryEvent {
		kind, reason := describeEvent(event)
		return &mldv1.HistoryEvent{
			Time: timestamppb.New(origin.Add(event.At.Sub(0))), Interface: interfaceText(event.Interface), Kind: kind, Reason: reason,
			Group: addressText(event.Group), Source: addressText(event.Source), Host: addressText(event.Host.Addr()),
		}
	})}, nil
}

func describeEvent(event engine.Event) (kind, reason string) {
	switch {
	case event.Kind == engine.Refused:
		return "refusal", event.Refusal.String()
	case event.Kind == engine.StateChanged:
		return "interface", event.State.String()
	case event.Kind == engine.QuerierChanged && event.Host.Addr().IsValid():
		return "querier", "elected"
	case event.Kind == engine.QuerierChanged:
		return "querier", "lost"
	case event.Excluded:
		return [...]string{notify.Add: "block", notify.Remove: "unblock"}[event.Op], event.Why()
	default:
		return [...]string{notify.Add: "join", notify.Remove: "leave"}[event.Op], event.Why()
	}
}
