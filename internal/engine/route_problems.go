package engine

import (
	"cmp"
	"fmt"
	"net/netip"

	"github.com/mld-agent/mld-agent/internal/cause"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mroute"
)

// StreamProblem returns what, by the agent's own state, keeps a stream from the named
// interface. With forwarding off, it judges the interface alone.
func (e *Engine) StreamProblem(source, group netip.Addr, outgoing string) (cause.Problem, bool) {
	key, i := mroute.Key{Source: source, Group: group}, e.byName[outgoing]
	if i == nil {
		return notConfigured(outgoing), true
	}
	state, routed := e.routeState(key)
	state.Key = key
	found := obstacle{e.outputCause(key, i), i}
	switch {
	case routed && !state.Misdirected && state.Incoming != 0 && (state.Incoming == i.link.Index || state.Reaches(i.link.Index)):
		return cause.Problem{}, false
	case found.cause != cause.None || e.routes == nil:
	case routed:
		if found = e.inputObstacle(&state); found.cause == cause.None && !e.connects(state.Incoming, i.link.Index) {
			return e.keptFromUpstream(&state, i), true
		}
	case !mld.IsRoutable(group) || mld.IsLinkLocal(source):
		found = obstacle{cause: cause.Scope}
	case e.isProxy() && e.upstreams.For(source, group) == "":
		found = obstacle{cause: cause.NoUpstream}
	default:
		found = obstacle{cause: cause.NotArriving}
	}
	return e.describe(&state, found), found.cause != cause.None
}

func notConfigured(name string) cause.Problem {
	return cause.Problem{Cause: cause.InterfaceDown, Detail: name + " is not one of the agent's interfaces", Cure: "add --interface " + name}
}

// RouteProblems says why a route has no input, or lacks an output. A stream that
// leaves on an upstream gets a notice.
func (e *Engine) RouteProblems(key mroute.Key) (problems []cause.Problem) {
	state, ok := e.routeState(key)
	if !ok {
		return nil
	}
	if found := e.inputObstacle(&state); found.cause != cause.None {
		return []cause.Problem{e.describe(&state, found)}
	}
	for found := range e.outputObstacles(&state) {
		// It is normal for one link to take a source that another does not.
		if found.cause != cause.SourceExcluded || !state.HasOutputs() {
			problems = append(problems, e.describe(&state, found))
		}
	}
	if upstream := e.upstreamOf(&state); upstream != nil {
		problems = append(problems, e.goesUpstream(&state, upstream))
	}
	if len(problems) == 0 && !state.HasOutputs() {
		problems = append(problems, e.describe(&state, obstacle{cause: cause.NoListener}))
	}
	return problems
}

func (e *Engine) describe(state *mroute.State, found obstacle) cause.Problem {
	p := cause.Problem{Cause: found.cause}
	var name string
	if found.at != nil {
		name = found.at.name
	}
	switch found.cause {
	case cause.NoRoute:
		p.Detail, p.Cure = e.whyNoRoute(state), e.acceptCure(state)
	case cause.WrongInterface:
		p.Detail, p.Cure = e.whyWrongInterface(state, found.at)
	case cause.InterfaceDown:
		p.Detail, p.Cure = whyDown(found.at), "see mld-agent show interfaces"
	case cause.Scope:
		p.Detail, p.Cure = whyScope(state.Group, found.at)
	case cause.Policy:
		p.Detail, p.Cure = "the policy of "+name+" forbids it", "change allow or deny on "+name
	case cause.NoUpstream:
		p.Detail, p.Cure = "no upstream carries this source and group", "widen the group= or source= prefixes of an --upstream"
		if other := e.upstreams.For(state.Source, state.Group); other != "" {
			p.Detail = "its upstream is " + other + ", not " + name
		}
	case cause.NotQuerier:
		p.Detail = "the agent is not the querier on " + name + ", and leaves forwarding to the router that is"
		p.Cure = "if that one does not forward, set forward-as-non-querier: true on " + name
	case cause.SourceExcluded:
		p.Detail = "the listeners on " + name + " want the group, but not from this source"
	case cause.NoListener:
		p.Detail = "nobody on " + cmp.Or(name, "another link") + " has joined the group"
	case cause.NotArriving:
		p.Detail, p.Cure = "no packet of it has arrived lately", "check the sender, its hop limit and the routers between"
	default:
	}
	return p
}

func (e *Engine) whyNoRoute(state *mroute.State) string {
	arrives := "arrives on " + e.linkName(state.Arrival) + ", but "
	switch {
	case state.Rejected:
		return arrives + "a blackhole, unreachable or prohibit route or rule covers the source"
	case len(state.Paths) > 0:
		return arrives + "the route to the source uses " + e.linkName(state.Paths[0]) + ", which is not one of the agent's interfaces"
	default:
		return arrives + "there is no route to the source"
	}
}

func (e *Engine) whyWrongInterface(state *mroute.State, expected *iface) (detail, cure string) {
	arrival := e.linkName(state.Arrival)
	if state.Claimed {
		return "arrives from the link of " + arrival + ", but its source is this machine's own address",
			"look on that link for a host with the same address, or for a loop"
	}
	detail = "arrives on " + arrival + ", but is expected on " + e.linkName(state.Incoming)
	switch {
	case expected != nil && expected.upstream:
		detail += ", its upstream"
	case state.Incoming == state.ReversePath:
		detail += ", which the route to the source uses"
	}
	return detail, e.acceptCure(state)
}

// acceptCure says how to have a stream accepted where it arrives.
func (e *Engine) acceptCure(state *mroute.State) string {
	arrival := e.linkName(state.Arrival)
	key := fmt.Sprintf(`set accept-sources: ["%v"] on %s`, state.Source, arrival)
	if i := e.byIndex[state.Arrival]; i != nil && i.upstream {
		if e.failoverChooses(i, e.byIndex[state.Incoming]) {
			return "none is needed after a failover, as the router above stops sending it"
		}
		return key // No route chooses among upstreams.
	}
	route := fmt.Sprintf("ip -6 route replace %v dev %s", state.Source, arrival)
	if table := e.links[state.Arrival].VRFTable; table != 0 {
		route += fmt.Sprint(" table ", table)
	}
	return key + ", or run " + route
}

func whyDown(i *iface) string {
	switch {
	case i == nil:
		return "the interface that it was sent out of is gone"
	case i.forwardingErr != nil:
		return i.name + " cannot forward: " + i.forwardingErr.Error()
	default:
		status := i.status()
		return i.name + " is " + status.State.String() + ": " + status.Detail
	}
}

func whyScope(group netip.Addr, boundary *iface) (detail, cure string) {
	switch {
	case boundary != nil:
		return boundary.name + " is a boundary for the group's scope", "lower scope-boundary on " + boundary.name
	case !mld.IsRoutable(group):
		return "the group's scope is one link or less", "use a group of a wider scope, such as ff05::/16"
	default:
		return "the source is link-local, or otherwise not routable", "have the sender use a global or unique local address"
	}
}

func (e *Engine) goesUpstream(state *mroute.State, upstream *iface) cause.Problem {
	from := e.linkName(state.Incoming)
	return cause.Problem{
		Detail: "goes from " + from + " out of the upstream " + upstream.name + ", as RFC 4605 has it",
		Cure:   "to keep it in, set forward-upstream: false on " + from + ", or on " + upstream.name + " for all links",
	}
}

func (e *Engine) keptFromUpstream(state *mroute.State, upstream *iface) cause.Problem {
	closed := upstream
	switch from := e.byIndex[state.Incoming]; {
	case from == nil:
	case from.upstream:
		return cause.Problem{Cause: cause.Policy, Detail: "a proxy does not forward from one upstream to another"}
	case from.config.KeepFromUpstream:
		closed = from
	}
	return cause.Problem{
		Cause: cause.Policy, Detail: "forward-upstream is off on " + closed.name, Cure: "set forward-upstream: true on " + closed.name,
	}
}

// linkName names any link of the namespace, also one that is gone.
func (e *Engine) linkName(ifindex int) string {
	return cmp.Or(e.links[ifindex].Name, fmt.Sprint("interface ", ifindex))
}
