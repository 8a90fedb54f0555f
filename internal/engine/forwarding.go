package engine

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mroute"
	"github.com/mld-agent/mld-agent/internal/notify"
)

func (e *Engine) newRoutes(kernel *mroute.Kernel) *mroute.Table {
	return mroute.NewTable(kernel, mroute.Options{
		Limit:       e.config.Forwarding.MaxRoutes,
		IdleTimeout: e.config.Forwarding.IdleTimeout,
		Wants:       e.wants,
		OnError:     e.journal.forwardingError,
	})
}

// Routes returns the forwarding table, or nil if forwarding is off.
func (e *Engine) Routes() *mroute.Table { return e.routes }

// wants does not ask who is querier: a router forwards either way.
func (e *Engine) wants(ifindex int, source, group netip.Addr) bool {
	i := e.byIndex[ifindex]
	return i != nil && i.router != nil && i.router.Table().Wants(source, group)
}

func (e *Engine) refreshRoutes(i *iface, changes []notify.Change) {
	if !i.forwarding {
		return
	}
	for n := range changes {
		e.routes.Refresh(i.link.Index, changes[n].Source, changes[n].Group)
	}
}

// startForwarding fails for this interface alone, on which MLD goes on.
func (e *Engine) startForwarding(now deadline.Time, i *iface) {
	if e.routes == nil {
		return
	}
	i.forwardingErr = e.routes.AddInterface(now, i.link.Index)
	i.forwarding = i.forwardingErr == nil
	if i.forwardingErr != nil {
		e.journal.cannotForward(i)
	}
	if errors.Is(i.forwardingErr, mroute.ErrNoSlot) {
		e.slotWaiters = append(e.slotWaiters, i)
	}
}

// stopForwarding passes a freed slot to the interface that has waited longest.
func (e *Engine) stopForwarding(now deadline.Time, i *iface) {
	hadSlot := i.forwarding
	i.forwarding, i.forwardingErr = false, nil
	if !hadSlot {
		e.slotWaiters = slices.DeleteFunc(e.slotWaiters, func(waiter *iface) bool { return waiter == i })
		return
	}
	e.routes.RemoveInterface(now, i.link.Index)
	for len(e.slotWaiters) > 0 {
		next := e.slotWaiters[0]
		e.slotWaiters = e.slotWaiters[1:]
		e.startForwarding(now, next)
		if next.forwarding {
			e.routes.RefreshInterface(now, next.link.Index)
			e.journal.gotSlot(next)
		}
		if next.forwarding || errors.Is(next.forwardingErr, mroute.ErrNoSlot) {
			return
		}
	}
}
