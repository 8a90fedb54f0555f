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
	"github.com/mld-agent/mld-agent/internal/querier"
)

// provider is what an upstream knows of the network that it asks for streams.
type provider struct {
	election *querier.Election // which this router only observes

	// Of the last valid query.
	version      mld.Version // zero if there was none
	timers       mld.Timers  // as far as the querier states them
	lastQuery    deadline.Time
	firstQueryBy deadline.Time // Never unless the upstream is up, and has heard none since
	silent       bool          // no query came in time, and none has come since

	// The last query that failed a receive check, unless a valid one has come since.
	refused sighting
	refusal discard.Reason

	health  proxy.Health
	worksAt deadline.Time // when the hold-down ends; Never unless recovering
}

func newProvider(configured mld.Timers) *provider {
	p := &provider{health: proxy.Failed, worksAt: deadline.Never}
	p.awaitQuery(0, false, configured)
	return p
}

// awaitQuery is called when the upstream comes up, or goes down.
func (p *provider) awaitQuery(now deadline.Time, up bool, configured mld.Timers) {
	p.election, p.refused, p.firstQueryBy = querier.New(mld.V2, configured), sighting{}, deadline.Never
	if up {
		p.firstQueryBy = now.Add(configured.OtherQuerierTimeout())
	}
}

func (p *provider) hearQuery(now deadline.Time, query *mld.Packet) {
	p.election.Hear(now, query.Source, &query.Message)
	responseInterval := p.timers.QueryResponseInterval
	if !query.Group.IsValid() {
		responseInterval = query.MaxResponseDelay
	}
	p.timers = p.election.Timers()
	p.timers.QueryResponseInterval = cmp.Or(responseInterval, p.timers.QueryResponseInterval)
	p.version, p.lastQuery = mld.V2, now
	if query.Type == mld.QueryV1 {
		p.version = mld.V1
	}
	p.firstQueryBy, p.silent, p.refused = deadline.Never, false, sighting{}
}

func (p *provider) refuseQuery(now deadline.Time, from netip.Addr, reason discard.Reason) {
	p.refused, p.refusal = sighting{from, now.Add(p.election.Timers().OtherQuerierTimeout())}, reason
}

// next returns when advance has work to do, or the hold-down ends.
func (p *provider) next() deadline.Time { return min(p.election.Next(), p.firstQueryBy, p.worksAt) }

func (p *provider) advance(now deadline.Time) {
	if min(p.election.Next(), p.firstQueryBy) <= now {
		p.election.Advance(now)
		p.silent, p.firstQueryBy = !p.election.Querier().IsValid(), deadline.Never
	}
}

// followUpstream runs an upstream's timers, and moves streams if its health has changed.
func (e *Engine) followUpstream(now deadline.Time, i *iface) {
	p := i.provider
	p.advance(now)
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
