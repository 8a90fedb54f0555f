package engine

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/mroute"
	"github.com/mld-agent/mld-agent/internal/proxy"
)

func (e *Engine) newRoutes(kernel *mroute.Kernel) *mroute.Table {
	log := newRouteLog(e)
	return mroute.NewTable(kernel, mroute.Options{
		Limit:       e.config.Forwarding.MaxRoutes,
		IdleTimeout: e.config.Forwarding.IdleTimeout,
		Wants:       e.wants,
		Permits:     e.permits,
		Connects:    e.connects,
		Incoming:    e.incoming,
		Review:      log.review,
		IsUpstream:  func(ifindex int) bool { return e.byIndex[ifindex] != nil && e.byIndex[ifindex].upstream },
		OnCrowding:  log.crowding,
		OnError:     e.log.forwardingError,
	})
}

// Routes returns the forwarding table, or nil if forwarding is off.
func (e *Engine) Routes() *mroute.Table { return e.routes }

// wants reports whether a stream that arrives elsewhere goes out on a link. A
// proxy follows RFC 4605 §4.2: its upstream gets whatever downstream sources
// send, and of two proxies on one link only the querier forwards.
func (e *Engine) wants(ifindex int, source, group netip.Addr) bool {
	switch i := e.byIndex[ifindex]; {
	case i == nil || !i.open:
		return false
	case i.upstream:
		return e.upstreams.For(source, group) == i.name && i.config.Router.Policy.Permits(source, group)
	default:
		return (e.forwardsAsNonQuerier(i) || i.router.Election().IsQuerier()) && i.router.Wants(source, group)
	}
}

// connects reports whether streams may pass from one interface to another. Only
// the way to an upstream can be closed, and it always is from another upstream.
func (e *Engine) connects(incoming, outgoing int) bool {
	if !e.isProxy() {
		return true
	}
	to := e.byIndex[outgoing]
	if to == nil || !to.upstream {
		return true
	}
	from := e.byIndex[incoming]
	return from != nil && !from.upstream && !from.config.KeepFromUpstream && !to.config.KeepFromUpstream
}

func (e *Engine) incoming(origin mroute.Origin) int {
	i := e.expectedOn(origin)
	if i == nil || i.config.Router.Policy.Bounds(origin.Group) {
		return 0
	}
	return i.link.Index
}

// expectedOn returns the one interface on which a stream may come in, or nil.
func (e *Engine) expectedOn(origin mroute.Origin) *iface {
	routed := e.byIndex[origin.ReversePath]
	if origin.Own {
		return routed
	}
	// A default route says nothing about where a source is, so a proxy then trusts its upstream.
	if e.isProxy() && (routed == nil || routed.upstream || origin.Default) {
		routed = e.byName[e.upstreams.For(origin.Source, origin.Group)]
	}
	if routed != nil && routed.link.Index == origin.Arrival {
		return routed
	}
	i := e.byIndex[origin.Arrival]
	if i != nil && i.forwarding && i.config.AcceptSources.Contains(origin.Source) && !e.failoverChooses(i, routed) {
		return i
	}
	return routed
}

// failoverChooses reports whether two interfaces are upstreams between which streams
// fail over. Such a stream moves at once, even while it still arrives on the old one.
func (e *Engine) failoverChooses(a, b *iface) bool {
	return b != nil && a.upstream && b.upstream && slices.ContainsFunc(e.upstreams, func(u proxy.Upstream) bool {
		return u.FailsOver && (u.Name == a.name || u.Name == b.name)
	})
}

func (e *Engine) forwardsAsNonQuerier(i *iface) bool {
	if set := i.config.ForwardAsNonQuerier; set != nil {
		return *set
	}
	return !e.isProxy()
}

func (e *Engine) querierChanged(now deadline.Time, i *iface) {
	if i.forwarding && !e.forwardsAsNonQuerier(i) {
		e.routes.ReconsiderInterface(now, i.link.Index)
	}
}

func (e *Engine) reconsiderRoutes(i *iface, changes []notify.Change) {
	if !i.forwarding {
		return
	}
	for n := range changes {
		e.routes.Reconsider(i.link.Index, changes[n].Source, changes[n].Group)
	}
}

// startForwarding adds the interface to the kernel's table. If that fails, MLD
// still runs on it, and other interfaces still forward.
func (e *Engine) startForwarding(now deadline.Time, i *iface) {
	if e.routes == nil {
		return
	}
	i.forwardingErr = e.routes.AddInterface(now, i.link.Index, i.link.VRFTable)
	i.forwarding = i.forwardingErr == nil
	if i.forwardingErr != nil {
		e.log.cannotForward(i)
	}
	if errors.Is(i.forwardingErr, mroute.ErrNoSlot) {
		e.slotWaiters = append(e.slotWaiters, i)
	}
}

// retryForwarding is for when a VRF has come or gone, which changes the
// interfaces that the table may have.
func (e *Engine) retryForwarding(now deadline.Time) {
	for _, i := range e.selected(nil) {
		if i.forwardingErr != nil && !errors.Is(i.forwardingErr, mroute.ErrNoSlot) {
			e.startForwarding(now, i)
		}
	}
}

func (e *Engine) stopForwarding(now deadline.Time, i *iface) {
	hadSlot := i.forwarding
	i.forwarding, i.forwardingErr = false, nil
	if !hadSlot {
		e.slotWaiters = slices.DeleteFunc(e.slotWaiters, func(waiter *iface) bool { return waiter == i })
		return
	}
	e.dropInherited(now, i)
	e.routes.RemoveInterface(now, i.link.Index)
	e.offerSlots(now)
}

// offerSlots gives the free slots to the interfaces that have waited longest.
func (e *Engine) offerSlots(now deadline.Time) {
	for len(e.slotWaiters) > 0 && e.routes.HasFreeSlot() {
		next := e.slotWaiters[0]
		e.slotWaiters = e.slotWaiters[1:]
		e.startForwarding(now, next)
		if next.forwarding {
			e.routes.ReconsiderInterface(now, next.link.Index)
			e.log.gotSlot(next)
		}
	}
}
