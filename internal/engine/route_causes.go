package engine

import (
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/cause"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mroute"
)

// This file finds out what stops a stream, without allocating. route_problems.go puts it into words.

// obstacle is what stops a stream, and the interface at which it does, if any.
type obstacle struct {
	cause cause.Code
	at    *iface
}

// RouteCause returns why a route forwards nothing. It is None if the route does, or if there is no such route.
func (e *Engine) RouteCause(key mroute.Key) cause.Code {
	state, ok := e.routeState(key)
	if !ok {
		return cause.None
	}
	if found := e.inputObstacle(&state); found.cause != cause.None || state.HasOutputs() {
		return found.cause
	}
	for found := range e.outputObstacles(&state) {
		return found.cause
	}
	return cause.NoListener
}

func (e *Engine) routeState(key mroute.Key) (mroute.State, bool) {
	if e.routes == nil {
		return mroute.State{}, false
	}
	return e.routes.State(key)
}

// inputObstacle returns what keeps a stream from coming in.
func (e *Engine) inputObstacle(state *mroute.State) obstacle {
	switch {
	case state.Unroutable:
		return obstacle{cause: cause.Scope}
	case state.Misdirected:
		return obstacle{cause.WrongInterface, e.byIndex[state.Incoming]}
	case state.Incoming != 0:
		return obstacle{}
	}
	switch expected := e.expectedOn(state.Origin); {
	case expected != nil && expected.config.Router.Policy.Bounds(state.Group):
		return obstacle{cause.Scope, expected}
	case expected != nil:
		return obstacle{cause.InterfaceDown, expected}
	case state.Claimed:
		return obstacle{cause: cause.WrongInterface}
	case state.Own:
		return obstacle{cause.InterfaceDown, e.byIndex[state.Arrival]}
	case e.isProxy():
		return obstacle{cause: cause.NoUpstream}
	}
	for _, ifindex := range state.Paths {
		if i := e.byIndex[ifindex]; i != nil {
			return obstacle{cause.InterfaceDown, i}
		}
	}
	// A link that is set down takes its routes with it.
	if i := e.byIndex[state.Arrival]; i != nil && !i.forwarding {
		return obstacle{cause.InterfaceDown, i}
	}
	return obstacle{cause: cause.NoRoute}
}

// outputObstacles yields what keeps an accepted stream from each downstream that has joined its group.
func (e *Engine) outputObstacles(state *mroute.State) func(yield func(obstacle) bool) {
	return func(yield func(obstacle) bool) {
		for ifindex := range e.routes.Interfaces {
			i := e.byIndex[ifindex]
			if i == nil || i.router == nil || ifindex == state.Incoming || !i.hasJoined(state.Group) || state.Reaches(ifindex) {
				continue
			}
			if code := e.outputCause(state.Key, i); code != cause.None && !yield(obstacle{code, i}) {
				return
			}
		}
	}
}

// outputCause returns why an interface would not get a stream that came in. It mirrors wants.
func (e *Engine) outputCause(key mroute.Key, i *iface) cause.Code {
	policy := &i.config.Router.Policy
	switch {
	case !i.open || e.routes != nil && !i.forwarding:
		return cause.InterfaceDown
	case policy.Bounds(key.Group):
		return cause.Scope
	case i.hasJoined(key.Group) && !i.asksFor(key):
		return cause.SourceExcluded
	case !policy.Permits(key.Source, key.Group):
		return cause.Policy
	case i.upstream && e.upstreams.For(key.Source, key.Group) != i.name:
		return cause.NoUpstream
	case i.upstream:
		return cause.None
	case !i.hasJoined(key.Group):
		return cause.NoListener
	case e.forwardsAsNonQuerier(i) || i.router.Election().IsQuerier():
		return cause.None
	case !i.address.IsValid(): // so it cannot stand for querier
		return cause.InterfaceDown
	default:
		return cause.NotQuerier
	}
}

// isWanted reports whether a listener asks for a stream on another link than the one where it arrives.
func (e *Engine) isWanted(state *mroute.State) bool {
	for ifindex := range e.routes.Interfaces {
		if i := e.byIndex[ifindex]; i != nil && ifindex != state.Arrival && ifindex != state.Incoming && i.asksFor(state.Key) {
			return true
		}
	}
	return false
}

// upstreamOf returns the upstream that a stream is forwarded to, or nil.
func (e *Engine) upstreamOf(state *mroute.State) *iface {
	if i := e.byName[e.upstreams.For(state.Source, state.Group)]; i != nil && !state.Misdirected && state.Reaches(i.link.Index) {
		return i
	}
	return nil
}

func (i *iface) hasJoined(group netip.Addr) bool {
	return i.router != nil && (i.router.Table().Has(group) || !i.config.Router.Static[group].IsNone())
}

// asksFor reports whether the link's listeners want a stream, whatever the policy says.
func (i *iface) asksFor(key mroute.Key) bool {
	return i.router != nil && (i.router.Table().Wants(key.Source, key.Group) || i.config.Router.Static[key.Group].Wants(key.Source))
}

// WalkGroupsWithoutRoute returns some of the routable groups that the named interface has joined,
// and that have no route from any source. A walk starts and ends at the zero Cursor.
func (e *Engine) WalkGroupsWithoutRoute(name string, from membership.Cursor) (groups []netip.Addr, next membership.Cursor) {
	groups, next = e.GroupSlice(name, from)
	return slices.DeleteFunc(groups, func(group netip.Addr) bool {
		return !mld.IsRoutable(group) || e.routes != nil && e.routes.HasGroup(group)
	}), next
}
