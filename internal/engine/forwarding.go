package engine

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/mroute"
)

func (e *Engine) newRoutes(kernel *mroute.Kernel) *mroute.Table {
	return mroute.NewTable(kernel, mroute.Options{
		Limit:       e.config.Forwarding.MaxRoutes,
		IdleTimeout: e.config.Forwarding.IdleTimeout,
		Wants:       e.wants,
		Permits:     e.permits,
		Incoming:    e.incoming,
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

// incoming accepts a stream on the downstream that leads to its source. If there is none, it
// accepts it on its upstream.
func (e *Engine) incoming(key mroute.Key, reversePath int) int {
	i := e.byIndex[reversePath]
	if i == nil || i.upstream {
		i = e.byName[e.upstreams.For(key.Source, key.Group)]
	}
	if i == nil || i.config.Router.Policy.Bounds(key.Group) {
		return 0
	}
	return i.link.Index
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
