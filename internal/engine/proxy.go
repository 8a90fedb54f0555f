package engine

import (
	"net/netip"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

// joinStatic makes an upstream join its static groups, and leave those that are no longer
// configured.
func (e *Engine) joinStatic(now deadline.Time, upstream *iface, old map[netip.Addr]filter.Filter) {
	static := upstream.config.Router.Static
	for _, groups := range []map[netip.Addr]filter.Filter{static, old} {
		for group := range groups {
			upstream.host.Relay(now, upstream.socket, group, static[group])
		}
	}
	e.schedule(upstream)
}

// relay passes a downstream's changed groups on to the upstreams. Once the
// downstream has finished learning, it also drops what was kept from before a restart.
func (e *Engine) relay(now deadline.Time, from *iface, changes []notify.Change) {
	if from.router == nil || !from.router.Learning() {
		e.dropInherited(now, from)
	}
	if !e.isProxy() {
		return
	}
	for n := range changes {
		if n == 0 || changes[n].Group != changes[n-1].Group {
			e.relayGroup(now, from, changes[n].Group)
		}
	}
}

func (e *Engine) relayAll(now deadline.Time, from *iface) {
	if e.isProxy() && from.router != nil {
		for _, group := range from.router.Addresses() {
			e.relayGroup(now, from, group)
		}
		for group := range e.inherited(from) {
			e.relayGroup(now, from, group)
		}
	}
}

// relayGroup makes each downstream a socket on each upstream, which gives the
// merge of RFC 4605 §4.1.
func (e *Engine) relayGroup(now deadline.Time, from *iface, group netip.Addr) {
	var wanted filter.Filter
	if from.router != nil {
		wanted = e.withInherited(from, group, from.router.Filter(group))
	}
	for _, upstream := range e.config.Upstreams {
		if to := e.byName[upstream.Name]; to != nil && to.host != nil { // nil while a reload replaces it
			share := e.upstreams.Share(upstream, group, wanted)
			to.host.Relay(now, from.socket, group, to.config.Router.Policy.Restrict(group, share))
			e.schedule(to)
		}
	}
}

func (e *Engine) isProxy() bool { return len(e.config.Upstreams) > 0 }
