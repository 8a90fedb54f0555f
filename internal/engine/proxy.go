package engine

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/mroute"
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
	e.schedule(now, upstream)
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

// relayAll returns a job that relays each of a downstream's groups again.
func (e *Engine) relayAll(from *iface) job {
	const sliceSize = membership.SliceSize / workPerRelay
	var cursor membership.Cursor
	learned := func(now deadline.Time) bool {
		if !e.isProxy() || from.router == nil {
			return true
		}
		slice := from.router.SliceFrom(cursor, sliceSize)
		slices.SortFunc(slice.Groups, netip.Addr.Compare)
		for _, group := range slice.Groups {
			e.relayGroup(now, from, group)
		}
		cursor = slice.Next()
		return cursor == 0
	}
	return inOrder(func() job { return learned }, func() job { return e.relayStreams(from, e.inherited(from)) })
}

// relayStreams returns a job that relays the groups of some streams again.
func (e *Engine) relayStreams(from *iface, streams mroute.Streams) job {
	return forEach(e, slices.Collect(maps.Keys(streams)), func(now deadline.Time, group netip.Addr) { e.relayGroup(now, from, group) })
}

// reconsiderEverything decides again what each upstream is asked for, and where each stream goes.
func (e *Engine) reconsiderEverything(now deadline.Time) {
	if e.routes != nil {
		e.routes.ReconsiderAll(now)
	}
	if e.relaysStale = e.isProxy(); !e.relaysStale || e.relaying {
		return
	}
	var (
		left    []*iface
		current job
	)
	e.relaying = true
	e.startJob(now, func(now deadline.Time) bool {
		if e.relaysStale {
			e.relaysStale, left, current = false, slices.Collect(maps.Values(e.byName)), nil
		}
		if e.work++; current == nil && len(left) > 0 {
			current, left = e.relayAll(left[0]), left[1:]
		}
		if current != nil && current(now) {
			current = nil
		}
		e.relaying = current != nil || len(left) > 0
		return !e.relaying
	})
}

// relayGroup makes each downstream a socket on each upstream, which gives the
// merge of RFC 4605 §4.1.
func (e *Engine) relayGroup(now deadline.Time, from *iface, group netip.Addr) {
	var wanted filter.Filter
	if from.router != nil {
		wanted = e.withInherited(from, group, from.router.Filter(group))
	}
	e.work += (workPerRelay + len(wanted.Sources)) * len(e.upstreams)
	for _, upstream := range e.upstreams {
		if to := e.byName[upstream.Name]; to != nil && to.host != nil { // nil while a reload replaces it
			share := e.upstreams.Share(upstream, group, wanted)
			to.host.Relay(now, from.socket, group, to.config.Router.Policy.Restrict(group, share))
			e.schedule(now, to)
		}
	}
}

func (e *Engine) isProxy() bool { return len(e.config.Upstreams) > 0 }
