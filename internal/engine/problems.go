package engine

import (
	"fmt"
	"net/netip"

	"github.com/mld-agent/mld-agent/internal/cause"
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/linux/links"
	"github.com/mld-agent/mld-agent/internal/linux/port"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/internal/proxy"
)

// A trouble is something that can be wrong with an interface that is up.
type trouble uint8

const (
	cannotSend trouble = iota
	notQuerier
	olderQuerier
	newerQuerier
	sharedAddress
	secondAgent
	bridgeWithholds
	refusedQueries
	silentQuerier
	olderProvider
	failedOver
	troubleCount
)

// troubles is a set of them.
type troubles uint16

func (s troubles) has(t trouble) bool { return s&(1<<t) != 0 }

func (s *troubles) addIf(t trouble, present bool) {
	if present {
		*s |= 1 << t
	}
}

// headlines are the messages of the troubles' log lines.
var headlines = [troubleCount]string{
	cannotSend:      "cannot send",
	notQuerier:      "not forwarding, for want of being querier",
	olderQuerier:    "a router queries with another MLD version",
	newerQuerier:    "a router queries with another MLD version",
	sharedAddress:   "another router queries from our address",
	secondAgent:     "another agent runs on this interface",
	bridgeWithholds: "the bridge holds back streams and reports",
	refusedQueries:  "the upstream's queries are not valid",
	silentQuerier:   "the upstream has no querier",
	olderProvider:   "following the upstream querier's MLD version",
	failedOver:      "the upstream has failed over",
}

// A sighting is another router's address, remembered until some time.
type sighting struct {
	address netip.Addr
	until   deadline.Time
}

// reviewProblems logs the troubles that are new, and notes when time alone may
// change them. It runs after every input, so it formats no text for the old ones.
func (e *Engine) reviewProblems(now deadline.Time, i *iface) {
	if until := i.secondAgent.until; until != 0 && until <= now {
		e.lookForSecondAgent(now, i)
	}
	old := i.troubles
	i.troubles, i.reviewAt = e.troublesOf(now, i), deadline.Never
	for t := range troubleCount {
		if (i.troubles &^ old).has(t) {
			e.log.problem(now, i, t)
		}
	}
	for _, until := range [...]deadline.Time{i.olderQuerier.until, i.newerQuerier.until, i.twin.until, i.secondAgent.until} {
		if now < until {
			i.reviewAt = min(i.reviewAt, until)
		}
	}
	if i.upstream {
		i.reviewAt = min(i.reviewAt, i.provider.next())
		if until := i.provider.refused.until; now < until {
			i.reviewAt = min(i.reviewAt, until)
		}
	}
}

func (e *Engine) troublesOf(now deadline.Time, i *iface) (found troubles) {
	found.addIf(failedOver, i.hasFailedOver() && e.linksKnown && !i.removed)
	if !i.open {
		return found
	}
	found.addIf(cannotSend, i.sendErr != nil)
	found.addIf(secondAgent, now < i.secondAgent.until)
	if i.upstream {
		p := i.provider
		unasked := !p.election.Querier().IsValid() && i.config.Host.RepeatInterval == 0
		found.addIf(refusedQueries, unasked && now < p.refused.until)
		found.addIf(silentQuerier, unasked && p.refused.until <= now && p.silent)
		found.addIf(olderProvider, i.host.Version() != i.config.Router.Version)
		return found
	}
	election, bridge := i.router.Election(), i.link.Bridge
	if !election.IsQuerier() {
		found.addIf(notQuerier, i.forwarding && !e.forwardsAsNonQuerier(i) && (i.address.IsValid() || election.Querier().IsValid()))
		found.addIf(bridgeWithholds, bridge.Snoops() && bridge.RouterMode == links.RouterAutomatic && !i.wantsDiscovery())
	}
	found.addIf(bridgeWithholds, bridge.Snoops() && bridge.RouterMode == links.RouterNever)
	found.addIf(olderQuerier, i.config.Router.Version == mld.V2 && (now < i.olderQuerier.until || bridge.QueriesV1))
	found.addIf(newerQuerier, i.config.Router.Version == mld.V1 && now < i.newerQuerier.until)
	found.addIf(sharedAddress, now < i.twin.until && i.twin.address == i.address)
	return found
}

// problems describes the interface's present troubles.
func (i *iface) problems() (list []cause.Problem) {
	for t := range troubleCount {
		if i.troubles.has(t) {
			list = append(list, i.describe(t))
		}
	}
	return list
}

func (i *iface) describe(t trouble) cause.Problem {
	switch t {
	case cannotSend:
		return port.SendProblem(i.name, i.sendErr)
	case notQuerier:
		return i.describeNotQuerier()
	case olderQuerier:
		return i.describeOlderQuerier()
	case newerQuerier:
		return cause.Problem{
			Detail: fmt.Sprintf("%v queries with MLDv2, but this interface is set to version 1 (RFC 3810 §8.3.1)", i.newerQuerier.address),
			Cure:   "set all routers on the link to one version",
		}
	case sharedAddress:
		return cause.Problem{
			Detail: fmt.Sprintf("another router also queries from %v, so both stay querier", i.address),
			Cure:   "give each router a link-local address of its own, or name one with link-local-address",
		}
	case secondAgent:
		return cause.Problem{
			Detail: fmt.Sprintf("another mld-agent on this machine also runs on %s, so messages are sent twice", i.name),
			Cure:   "stop one of the two, or give each its own interfaces",
		}
	case bridgeWithholds:
		return cause.Problem{
			Cause:  cause.NotArriving,
			Detail: fmt.Sprintf("the snooping bridge %s does not take this machine for a router, so it holds back streams and MLDv1 reports", i.link.Bridge.Name),
			Cure:   fmt.Sprintf("ip link set %s type bridge mcast_router %d", i.link.Bridge.Name, links.RouterAlways),
		}
	case refusedQueries:
		return i.provider.describeRefusal()
	case silentQuerier:
		return cause.Problem{
			Cause:  cause.NotArriving,
			Detail: "no query has come in time, so the provider may forget the joins",
			Cure:   "if it never queries, set join-repeat-interval: 60s",
		}
	case olderProvider:
		return cause.Problem{
			Detail: "the upstream's querier speaks MLDv1, so the joins cannot name sources",
			Cure:   "for SSM channels, have that querier speak MLDv2",
		}
	default:
		return i.describeFailover()
	}
}

func (i *iface) describeNotQuerier() cause.Problem {
	who := "this interface is passive"
	if querier := i.router.Election().Querier(); querier.IsValid() {
		who = querier.String() + " is the querier"
	}
	return cause.Problem{
		Cause:  cause.NotQuerier,
		Detail: fmt.Sprintf("%s, so nothing is forwarded to %s (RFC 4605 §3)", who, i.name),
		Cure:   "if no other router forwards here, as when a switch or access point queries, set forward-as-non-querier: true",
	}
}

func (i *iface) describeOlderQuerier() cause.Problem {
	const effect = "%s is an MLDv1 querier, which makes hosts fall back to MLDv1, where they cannot name a source"
	if bridge := i.link.Bridge; bridge.QueriesV1 {
		return cause.Problem{
			Cause:  cause.NoListener,
			Detail: fmt.Sprintf(effect, "the bridge "+bridge.Name),
			Cure:   fmt.Sprintf("ip link set %s type bridge mcast_mld_version 2, or mcast_querier 0", bridge.Name),
		}
	}
	return cause.Problem{
		Cause:  cause.NoListener,
		Detail: fmt.Sprintf(effect, i.olderQuerier.address),
		Cure:   "turn that querier off or have it speak MLDv2; or else set version: 1 here, and give the sources in ssm-map",
	}
}

func (p *provider) describeRefusal() cause.Problem {
	problem := cause.Problem{
		Cause:  cause.NotArriving,
		Detail: fmt.Sprintf("the queries from %v go unanswered, so the provider may forget the joins: %s", p.refused.address, p.refusal.Explanation()),
	}
	switch p.refusal {
	case discard.UnspecifiedSource, discard.SourceNotLinkLocal:
		problem.Cure = "set require-link-local-querier: false"
	case discard.NoRouterAlert:
		problem.Cure = "set require-router-alert: false"
	default:
		problem.Cure = "set join-repeat-interval: 60s"
	}
	return problem
}

func (i *iface) describeFailover() cause.Problem {
	why := "has lost its querier"
	switch {
	case i.provider.health == proxy.Recovering:
		why = fmt.Sprintf("works again, but not yet for its failover-hold-down of %v", i.config.Failover.HoldDown)
	case !i.address.IsValid():
		why = "has lost its link"
	}
	return cause.Problem{Detail: fmt.Sprintf("%s %s, so other upstreams carry its streams where they can", i.name, why)}
}
