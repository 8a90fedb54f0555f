package engine

import (
	"cmp"
	"fmt"
	"net/netip"
	"time"

	"github.com/mld-agent/mld-agent/internal/cause"
	"github.com/mld-agent/mld-agent/internal/explain"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/internal/mroute"
)

// refusalCauses holds the cause and the cure for each way in which a join can be refused.
var refusalCauses = map[discard.Reason]cause.Problem{
	discard.GroupLimit:          {Cause: cause.Limit, Cure: "raise max-groups"},
	discard.SourceLimit:         {Cause: cause.Limit, Cure: "raise max-group-sources"},
	discard.HostLimit:           {Cause: cause.Limit, Cure: "raise max-groups-per-host"},
	discard.MemoryLimit:         {Cause: cause.Limit, Cure: "raise limits.state-memory"},
	discard.RateLimit:           {Cause: cause.Limit, Cure: "raise max-packet-rate"},
	discard.Policy:              {Cause: cause.Policy, Cure: "change allow or deny"},
	discard.V1Ignored:           {Cause: cause.Policy, Cure: "set ignore-v1: false"},
	discard.AnySourceInSSMRange: {Cause: cause.Policy, Cure: "have the host name the source, or set ssm-map or ssm-range"},
}

// path takes the steps that the agent's state decides, from the listener to the upstream.
func (q *inquiry) path(i *iface, source netip.Addr) explain.Path {
	key := mroute.Key{Source: source, Group: q.query.Group}
	state, routed := q.routeState(key)
	state.Key = key
	path := explain.Path{Finding: explain.Finding{Interface: i.name, Source: source}, Ifindex: i.link.Index, Routed: routed}
	if last := q.changes[i.name]; last != nil {
		path.Joined = time.Now().Add(-q.now.Sub(last.At))
	}
	path.Silence = cause.Problem{Cause: cause.NotArriving, Cure: q.describe(&state, obstacle{cause: cause.NotArriving}).Cure}
	q.checkInput(&path, &state, i)
	q.checkOutput(&path, &state, i)
	fromDownstream := path.Arrival != 0 && !q.byIndex[path.Arrival].upstream
	if path.Cause == cause.None && q.isProxy() && !i.upstream && !fromDownstream {
		q.checkUpstream(&path, &state)
	}
	return path
}

func (q *inquiry) checkOutput(path *explain.Path, state *mroute.State, i *iface) {
	code := q.outputCause(state.Key, i)
	if code == cause.NoListener && !i.address.IsValid() && !i.config.Router.Passive {
		code = cause.InterfaceDown // it cannot ask who listens
	}
	problem := q.describe(state, obstacle{code, i})
	if code == cause.InterfaceDown {
		path.End(explain.StepInterface, problem)
		return
	}
	path.Pass(explain.StepInterface, i.name+" is up")
	confined := !mld.IsRoutable(q.query.Group) || state.Source.IsValid() && !state.Source.IsGlobalUnicast()
	switch unwanted := code == cause.NoListener || code == cause.SourceExcluded; {
	case unwanted && confined: // a join would not help
	case unwanted:
		path.End(explain.StepMembership, q.whyUnwanted(state.Key, i, problem))
		return
	case i.asksFor(state.Key):
		path.Pass(explain.StepMembership, q.describeMembership(i))
	}
	switch {
	case confined:
		path.End(explain.StepPolicy, q.describe(state, obstacle{cause: cause.Scope}))
	case code == cause.Scope, code == cause.Policy:
		path.End(explain.StepPolicy, problem)
	case code == cause.NoUpstream:
		path.End(explain.StepUpstream, problem)
	case i.upstream && path.Routed && state.Incoming != 0 && state.Incoming != i.link.Index && !q.connects(state.Incoming, i.link.Index):
		path.End(explain.StepPolicy, q.keptFromUpstream(state, i))
	default:
		path.Pass(explain.StepPolicy, "allows it")
		if code == cause.NotQuerier {
			path.End(explain.StepQuerier, i.describeNotQuerier())
		} else {
			path.Pass(explain.StepQuerier, describeQuerier(i))
		}
	}
}

// whyUnwanted looks for the reason that a join is missing. Without one, it is the plain problem.
func (q *inquiry) whyUnwanted(key mroute.Key, i *iface, plain cause.Problem) cause.Problem {
	if event := q.refusals[i.name]; event != nil {
		if event.Refusal == discard.Displaced {
			return q.whyDisplaced(event, i)
		}
		problem, known := refusalProblem(event.Refusal, i)
		otherSource := event.Refusal == discard.Policy && key.Source.IsValid() && i.config.Router.Policy.Permits(key.Source, key.Group)
		if known && !otherSource {
			problem.Detail = fmt.Sprintf("the join of %v was refused %v ago: %s",
				event.Host.Addr(), q.now.Sub(event.At).Round(time.Second), event.Refusal.Explanation())
			return problem
		}
	}
	if plain.Cause == cause.SourceExcluded {
		plain.Cure = "have a listener ask for this source, or stop blocking it: see mld-agent show groups"
		return plain
	}
	plain.Cure = "start a listener on that link, or add a static-group on " + i.name
	if last := q.changes[i.name]; last != nil {
		plain.Detail += fmt.Sprintf("; the last join ended %v ago (%s)", q.now.Sub(last.At).Round(time.Second), last.Why())
	}
	if drop := q.drops[i.name]; drop != nil {
		plain.Detail += fmt.Sprintf("; an MLD packet from %v was dropped %v ago: %s",
			drop.Host.Addr(), q.now.Sub(drop.At).Round(time.Second), drop.Refusal.Explanation())
	}
	if groups, _ := i.router.Table().Size(); groups >= i.config.Router.MaxGroups {
		plain.Detail += "; a join would be refused, as " + discard.GroupLimit.Explanation()
	}
	if i.router.Learning() {
		plain.Detail += "; the interface has just started, and is still learning its listeners"
	}
	return withTroubles(plain, i)
}

func refusalProblem(reason discard.Reason, i *iface) (cause.Problem, bool) {
	problem, known := refusalCauses[reason]
	if reason != discard.MemoryLimit { // that one is for all interfaces
		problem.Cure += " on " + i.name
	}
	return problem, known
}

// whyDisplaced finds the limit by what is full now, since the event does not name it.
func (q *inquiry) whyDisplaced(event *Event, i *iface) cause.Problem {
	limit := discard.MemoryLimit
	group, held := i.router.Table().Group(q.now, q.query.Group)
	if groups, _ := i.router.Table().Size(); !held && groups >= i.config.Router.MaxGroups {
		limit = discard.GroupLimit
	} else if len(group.Sources) >= i.config.Router.MaxSources {
		limit = discard.SourceLimit
	}
	whose := "a join"
	if host := event.Host.Addr(); host.IsValid() {
		whose = "the join of " + host.String()
	}
	problem, _ := refusalProblem(limit, i)
	problem.Detail = fmt.Sprintf("%s gave way to a lighter user's %v ago: %s", whose, q.now.Sub(event.At).Round(time.Second), limit.Explanation())
	return problem
}

// withTroubles adds what is wrong with an interface to a problem that it may have caused.
func withTroubles(problem cause.Problem, i *iface) cause.Problem {
	for _, trouble := range i.problems() {
		if trouble.Cause == cause.NotQuerier {
			continue
		}
		if problem.Detail != "" {
			problem.Detail += "; "
		}
		problem.Detail += "on " + i.name + ", " + trouble.Detail
		problem.Cure = cmp.Or(trouble.Cure, problem.Cure)
	}
	return problem
}

func (q *inquiry) describeMembership(i *iface) string {
	text := "joined for this source"
	if i.router.Filter(q.query.Group).Exclude {
		text = "joined for any source"
	}
	if group, _ := i.router.Group(q.now, q.query.Group); group.LastReporter.IsValid() {
		return text + ", last by " + group.LastReporter.String()
	}
	return text + ", by a static group"
}

// describeQuerier also tells of the interface's troubles, which may stop the stream later.
func describeQuerier(i *iface) string {
	text := "no querier is known"
	if status := i.status(); status.IsQuerier {
		text = "the agent is the querier"
	} else if status.Querier.IsValid() {
		text = status.Querier.String() + " is the querier"
	}
	for _, trouble := range i.problems() {
		text += "; " + trouble.Detail
	}
	return text
}

func (q *inquiry) checkUpstream(path *explain.Path, state *mroute.State) {
	upstream := q.byName[q.upstreams.For(state.Source, q.query.Group)]
	for _, u := range q.upstreams {
		// An upstream that carries only some sources does not match an unknown one.
		if upstream == nil && !state.Source.IsValid() && u.Groups.Selects(q.query.Group) {
			upstream = q.byName[u.Name]
		}
	}
	var code cause.Code
	switch {
	case path.Routed && q.byIndex[state.Incoming] != nil && !q.byIndex[state.Incoming].upstream:
		return // the source is on a downstream link
	case path.Routed && path.Arrival != 0 && path.Input.Cause == cause.None:
		upstream = q.byIndex[path.Arrival]
	case upstream == nil:
		code = cause.NoUpstream
	case !upstream.open || !upstream.address.IsValid() && path.Arrival == 0:
		code = cause.InterfaceDown
	case upstream.config.Router.Policy.Bounds(q.query.Group):
		code = cause.Scope
	case path.Arrival == 0 && !upstream.config.Router.Policy.Permits(state.Source, q.query.Group):
		code = cause.Policy
	}
	if code != cause.None {
		path.End(explain.StepUpstream, q.describe(state, obstacle{code, upstream}))
		return
	}
	joined := "joined on "
	if wanted := q.JoinFilter(upstream.name, q.query.Group); wanted.IsNone() || state.Source.IsValid() && !wanted.Wants(state.Source) {
		joined = "not joined on "
	}
	path.Pass(explain.StepUpstream, joined+upstream.name+", where "+describeQuerier(upstream))
	path.Silence.Cure = "check the sender, its hop limit, and that the router above " + upstream.name + " forwards the group"
	path.Silence = withTroubles(path.Silence, upstream)
}

// checkInput judges the route by where the packets were seen just now. The table
// learns of a stream that has moved only after some seconds.
func (q *inquiry) checkInput(path *explain.Path, state *mroute.State, out *iface) {
	for _, ifindex := range q.seen[state.Source].In {
		if q.byIndex[ifindex] != nil && (path.Arrival == 0 || ifindex == state.Incoming) {
			path.Arrival = ifindex
		}
	}
	arrival := q.byIndex[path.Arrival]
	switch {
	case arrival == nil && path.Routed:
		found := q.inputObstacle(state)
		if problem := q.describe(state, found); found.cause == cause.InterfaceDown {
			path.Silence = problem
		} else if found.cause != cause.None {
			path.Silence.Detail, path.Silence.Cure = "when it comes: "+problem.Detail, problem.Cure
		} else if expected := q.byIndex[state.Incoming]; expected != nil && expected != out && !expected.upstream {
			path.Silence.Detail = "it is expected on " + expected.name
			path.Silence = withTroubles(path.Silence, expected)
		}
	case arrival == nil || q.routes == nil:
	case !arrival.forwarding:
		path.Input = q.describe(state, obstacle{cause.InterfaceDown, arrival})
	case path.Routed:
		now := *state
		now.Arrival, now.Misdirected = path.Arrival, state.Incoming != 0 && state.Incoming != path.Arrival
		path.Input = q.describe(&now, q.inputObstacle(&now))
	}
}
