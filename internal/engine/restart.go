package engine

import (
	"net/netip"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/mroute"
)

// LinksKnown is called once UpdateLink has seen every existing link. After a graceful restart,
// the kernel's table is left as it was found until then.
func (e *Engine) LinksKnown(now deadline.Time) {
	e.linksKnown = true
	for _, upstream := range e.upstreams {
		e.carryOut(now, e.byName[upstream.Name]) // one that has not come up has now failed
	}
	if e.routes == nil {
		return
	}
	e.routes.InterfacesKnown(now)
	e.offerSlots(now)
	for _, i := range e.byName {
		if e.inherited(i) != nil {
			e.startJob(now, e.relayAll(i))
		}
	}
}

// inherited returns the streams that an interface got before a restart, and
// keeps while it learns. At any other time it returns nil.
func (e *Engine) inherited(i *iface) mroute.Streams {
	if e.routes == nil {
		return nil
	}
	return e.routes.Inherited(i.link.Index)
}

// permits applies the present policy to an inherited stream.
func (e *Engine) permits(ifindex int, source, group netip.Addr) bool {
	i := e.byIndex[ifindex]
	return i != nil && i.config.Router.Policy.Permits(source, group)
}

// withInherited adds the streams from before a restart to what a downstream has
// learned. Some listeners have not reported yet, so the proxy must not leave or
// block anything upstream until they have had the time.
func (e *Engine) withInherited(i *iface, group netip.Addr, learned filter.Filter) filter.Filter {
	switch streams := e.inherited(i); {
	case streams == nil:
		return learned
	case learned.Exclude:
		return filter.Any
	default:
		return learned.Merge(i.config.Router.Policy.Restrict(group, filter.Filter{Sources: streams[group]}))
	}
}

// dropInherited ends the streams from before a restart that no listener has asked for.
func (e *Engine) dropInherited(now deadline.Time, i *iface) {
	streams := e.inherited(i)
	if streams == nil {
		return
	}
	e.routes.DropInherited(now, i.link.Index)
	e.startJob(now, e.relayStreams(i, streams))
	e.startJob(now, e.relayAll(i)) // with the exclusions that were held back
}
