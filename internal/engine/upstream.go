package engine

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/internal/proxy"
)

// provider is what an upstream knows of the network that it asks for streams.
type provider struct {
	querier   netip.Addr  // zero until one is heard, and once it has fallen silent
	version   mld.Version // of its last query; zero if there was none
	timers    mld.Timers  // as far as it states them
	lastQuery deadline.Time
	silentAt  deadline.Time // Never while the upstream is down or already silent
	silent    bool          // no query came in time, and none has come since

	// The last query that failed a receive check, unless a valid one has come since.
	refusedFrom netip.Addr
	refusal     discard.Reason

	health  proxy.Health
	worksAt deadline.Time // when the hold-down ends; Never unless recovering
}

func newProvider() *provider {
	return &provider{silentAt: deadline.Never, health: proxy.Failed, worksAt: deadline.Never}
}

// awaitQuery is called when the upstream comes up, or goes down.
func (p *provider) awaitQuery(now deadline.Time, up bool, configured mld.Timers) {
	p.querier, p.refusal, p.silentAt = netip.Addr{}, discard.None, deadline.Never
	if up {
		p.silentAt = now.Add(configured.OtherQuerierTimeout())
	}
}

// hearQuery follows the lowest address, as the election does.
func (p *provider) hearQuery(now deadline.Time, query *mld.Packet, configured mld.Timers) {
	if p.querier.IsValid() && p.querier.Less(query.Source) {
		return
	}
	responseInterval := cmp.Or(p.timers.QueryResponseInterval, configured.QueryResponseInterval)
	if !query.Group.IsValid() {
		responseInterval = query.MaxResponseDelay
	}
	p.timers = configured.Adopt(&query.Message)
	p.timers.QueryResponseInterval = responseInterval
	p.querier, p.version, p.lastQuery = query.Source, mld.V2, now
	if query.Type == mld.QueryV1 {
		p.version = mld.V1
	}
	p.silentAt, p.silent, p.refusal = now.Add(p.timers.OtherQuerierTimeout()), false, discard.None
}

func (p *provider) refuseQuery(from netip.Addr, reason discard.Reason) {
	p.refusedFrom, p.refusal = from, reason
}

// followUpstream runs an upstream's timers, and moves streams if its health has changed.
func (e *Engine) followUpstream(now deadline.Time, i *iface) {
	p := i.provider
	if p.silentAt <= now {
		p.querier, p.silent, p.silentAt = netip.Addr{}, true, deadline.Never
	}
	health := e.healthOf(now, i)
	if health == p.health {
		return
	}
	p.health, p.worksAt = health, deadline.Never
	if health == proxy.Recovering {
		p.worksAt = now.Add(i.config.Failover.HoldDown)
	}
	if health == proxy.Working && i.config.Failover.On != config.NoFailover && e.linksKnown {
		e.log.upstreamWorks(i)
	}
	e.listUpstreams()
	if slices.ContainsFunc(e.upstreams, func(u proxy.Upstream) bool { return u.FailsOver }) {
		e.reconsiderEverything(now)
	}
}

func (e *Engine) healthOf(now deadline.Time, i *iface) proxy.Health {
	p := i.provider
	switch {
	case !i.address.IsValid(), p.silent && i.config.Failover.On == config.LostQuerier:
		return proxy.Failed
	case p.health == proxy.Working, p.worksAt <= now:
		return proxy.Working
	case p.health == proxy.Recovering:
		return proxy.Recovering
	case e.linksKnown && slices.ContainsFunc(e.upstreams, func(u proxy.Upstream) bool { return u.Health != proxy.Failed }):
		return proxy.Recovering
	default: // no other upstream has taken its streams, so there is nothing to hold down
		return proxy.Working
	}
}

// listUpstreams adds the present health to the configured upstreams.
func (e *Engine) listUpstreams() {
	e.upstreams = slices.Clone(e.config.Upstreams)
	for n := range e.upstreams {
		u := &e.upstreams[n]
		u.Health = proxy.Failed
		if i := e.byName[u.Name]; i != nil && i.upstream {
			u.Health, u.FailsOver = i.provider.health, i.config.Failover.On != config.NoFailover
		}
	}
}

// hasFailedOver reports whether an upstream leaves its streams to others, where there are any.
func (i *iface) hasFailedOver() bool {
	return i.upstream && i.config.Failover.On != config.NoFailover && i.provider.health != proxy.Working
}
