package server

import (
	"context"
	"iter"
	"net/netip"
	"slices"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/durationpb"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/membership"
)

// groupListeners holds listeners of one group. They are converted and split into responses off the loop.
type groupListeners struct {
	name      string
	group     netip.Addr
	listeners []membership.Listener
	tooMany   bool // for one turn of the loop, so they are yet to be read
}

// ListListeners lists tracked listeners by interface, group and address.
func (s *Server) ListListeners(
	request *mldv1.ListListenersRequest, stream grpc.ServerStreamingServer[mldv1.ListListenersResponse],
) error {
	return groupList[groupListeners]{
		slice: s.Engine.GroupSlice,
		read: func(now deadline.Time, name string, group netip.Addr) ([]groupListeners, int) {
			listeners := s.Engine.Listeners(name, group)
			if listeners.Len() > chunkSize {
				return []groupListeners{{name: name, group: group, tooMany: true}}, chunkSize
			}
			return []groupListeners{{name: name, group: group, listeners: listeners.All(now)}}, listeners.Len()
		},
		send: func(groups []groupListeners) error {
			last := groups[len(groups)-1] // only this one can have too many, as such a group fills the chunk
			if err := sendListeners(stream, groups); err != nil || !last.tooMany {
				return err
			}
			return s.serveLargeGroup(stream, last.name, last.group)
		},
	}.serve(stream.Context(), s, request)
}

func (s *Server) serveLargeGroup(stream grpc.ServerStreamingServer[mldv1.ListListenersResponse], name string, group netip.Addr) error {
	ctx := stream.Context()
	scan := func(keep func(netip.Addr)) error { return s.scanListeners(ctx, name, group, keep) }
	return pager[netip.Addr]{keysPerPage, netip.Addr.Compare, scan}.serve(func(page []netip.Addr) error {
		for hosts := range slices.Chunk(page, chunkSize) {
			listeners, err := fetch(ctx, s, func(now deadline.Time) (found []membership.Listener) {
				all := s.Engine.Listeners(name, group)
				for _, host := range hosts {
					if listener, ok := all.Get(now, host); ok {
						found = append(found, listener)
					}
				}
				return found
			})
			if err == nil {
				err = sendListeners(stream, []groupListeners{{name: name, group: group, listeners: listeners}})
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// scanListeners passes the addresses of a group's listeners to keep, unsorted.
func (s *Server) scanListeners(ctx context.Context, name string, group netip.Addr, keep func(netip.Addr)) error {
	var (
		next func() (netip.Addr, bool)
		stop func()
	)
	// The iterator starts, runs and ends on the loop, so none of these visits may be given up halfway.
	visit := func(f func(deadline.Time)) error { return s.Loop.Do(context.WithoutCancel(ctx), f) }
	if err := visit(func(deadline.Time) { next, stop = iter.Pull(s.Engine.Listeners(name, group).Addresses) }); err != nil {
		return statusOf(err)
	}
	defer func() { _ = visit(func(deadline.Time) { stop() }) }() // It fails only when the agent stops.
	hosts := make([]netip.Addr, 0, membership.SliceSize)
	for more := true; more && ctx.Err() == nil; hosts = hosts[:0] {
		if err := visit(func(deadline.Time) {
			for more && len(hosts) < cap(hosts) {
				var host netip.Addr
				if host, more = next(); more {
					hosts = append(hosts, host)
				}
			}
		}); err != nil {
			return statusOf(err)
		}
		for _, host := range hosts {
			keep(host)
		}
	}
	return statusOf(ctx.Err())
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
