package server

import (
	"net/netip"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/durationpb"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/membership"
)

// groupListeners holds the listeners of one group. They may be very many, so they are
// converted and split into responses off the loop.
type groupListeners struct {
	name      string
	group     netip.Addr
	listeners []membership.Listener
}

// ListListeners lists tracked listeners by interface, group and address.
func (s *Server) ListListeners(
	request *mldv1.ListListenersRequest, stream grpc.ServerStreamingServer[mldv1.ListListenersResponse],
) error {
	return groupList[groupListeners]{
		addresses: s.Engine.GroupAddresses,
		read: func(now deadline.Time, name string, group netip.Addr) ([]groupListeners, int) {
			listeners := s.Engine.Listeners(now, name, group)
			return []groupListeners{{name, group, listeners}}, len(listeners)
		},
		send: func(groups []groupListeners) error { return sendListeners(stream, groups) },
	}.serve(stream.Context(), s, request)
}

func sendListeners(stream grpc.ServerStreamingServer[mldv1.ListListenersResponse], groups []groupListeners) error {
	var chunk []*mldv1.Listener
	rows := 0
	for _, g := range groups {
		for _, listener := range g.listeners {
			chunk, rows = append(chunk, g.listenerProto(listener)), rows+1+len(listener.Filter.Sources)
			if rows < chunkSize {
				continue
			}
			if err := stream.Send(&mldv1.ListListenersResponse{Listeners: chunk}); err != nil {
				return err
			}
			chunk, rows = nil, 0
		}
	}
	if len(chunk) == 0 {
		return nil
	}
	return stream.Send(&mldv1.ListListenersResponse{Listeners: chunk})
}

func (g groupListeners) listenerProto(listener membership.Listener) *mldv1.Listener {
	return &mldv1.Listener{
		Interface: interfaceText(g.name),
		Group:     g.group.String(),
		Address:   listener.Address.String(),
		Mode:      modeProto(listener.Filter.Exclude),
		Sources:   convertAll(listener.Filter.Sources, netip.Addr.String),
		Version:   uint32(listener.Version),
		Uptime:    durationpb.New(listener.Uptime),
		ExpiresIn: durationpb.New(listener.ExpiresIn),
	}
}
