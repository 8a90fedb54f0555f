package engine

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/cause"
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/explain"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/mroute"
)

// This file chooses the interfaces and sources to explain. explain_steps.go takes the steps for each.

// inquiry is one look at the state on behalf of explain.
type inquiry struct {
	*Engine
	query explain.Query
	now   deadline.Time
	seen  map[netip.Addr]explain.Sighting
	// By interface name, the group's latest join or leave, and its latest refusal since then.
	changes, refusals map[string]*Event
	// By interface name, the latest MLD packet that was dropped whole, whose group is not known.
	drops map[string]*Event
}

// Inspect says what the agent's state holds for a stream, given where its packets were seen.
func (e *Engine) Inspect(now deadline.Time, query explain.Query, seen map[netip.Addr]explain.Sighting) explain.View {
	q := inquiry{Engine: e, query: query, now: now, seen: seen}
	q.readHistory()
	view := explain.View{Forwards: e.routes != nil}
	if view.Forwards {
		view.Table = cmp.Or(e.Config().Forwarding.Table, mroute.DefaultTable)
		view.Routes = e.routes.SourceCount(query.Group)
	}
	candidates := e.selected(query.Interfaces)
	choices := []func(*iface, netip.Addr) bool{q.isAskedFor, q.isOutput, func(*iface, netip.Addr) bool { return true }}
	if len(query.Interfaces) > 0 {
		choices = choices[len(choices)-1:]
	}
	for _, chosen := range choices {
		if len(view.Paths) == 0 {
			view.Paths, view.Truncated = q.paths(candidates, chosen)
		}
	}
	view.Paths = append(view.Paths, q.strangerPaths(candidates)...)
	if len(view.Paths) == 0 {
		path := explain.Path{Finding: explain.Finding{Source: query.Source}}
		path.End(explain.StepInterface, cause.Problem{
			Cause: cause.InterfaceDown, Detail: "no interface matches the agent's configuration", Cure: "compare mld-agent show config with ip link",
		})
		view.Paths = append(view.Paths, path)
	}
	slices.SortStableFunc(view.Paths, func(a, b explain.Path) int { return cmp.Compare(a.Interface, b.Interface) })
	return view
}

func (q *inquiry) readHistory() {
	q.changes, q.refusals, q.drops = map[string]*Event{}, map[string]*Event{}, map[string]*Event{}
	events := q.History()
	for n := range events {
		event := &events[n]
		i := q.byName[event.Interface]
		switch {
		case i == nil:
		case event.Kind == EntryChanged && event.Group == q.query.Group:
			q.changes[i.name] = event
			delete(q.refusals, i.name)
		case event.Kind != Refused || i.router == nil:
		case q.now.Sub(event.At) > i.router.Election().Timers().ListeningInterval():
			// A host that still wanted the group would have been refused again by now.
		case event.Group == q.query.Group:
			q.refusals[i.name] = event
		case !event.Refusal.IsRecord():
			q.drops[i.name] = event
		}
	}
}

func (q *inquiry) paths(candidates []*iface, chosen func(*iface, netip.Addr) bool) (paths []explain.Path, truncated bool) {
	seen := slices.SortedFunc(maps.Keys(q.seen), netip.Addr.Compare)
	for _, i := range candidates {
		for _, source := range q.sourcesFor(i, seen) {
			if !chosen(i, source) {
				continue
			}
			if len(paths) == explain.MaxFindings {
				return paths, true
			}
			paths = append(paths, q.path(i, source))
		}
	}
	return paths, false
}

// sourcesFor returns the sources that were seen or that the interface's listeners
// name. If there are none, the zero address stands for any.
func (q *inquiry) sourcesFor(i *iface, seen []netip.Addr) []netip.Addr {
	if q.query.Source.IsValid() {
		return []netip.Addr{q.query.Source}
	}
	if i.router != nil {
		if wanted := i.router.Filter(q.query.Group); !wanted.Exclude && len(wanted.Sources) > 0 {
			return wanted.Sources.Union(seen)
		}
	}
	if len(seen) == 0 {
		return []netip.Addr{{}}
	}
	return seen
}

// isAskedFor reports whether somebody behind an interface wants the group, has
// tried to join it, or wanted it until the link went down.
func (q *inquiry) isAskedFor(i *iface, source netip.Addr) bool {
	if q.comesFrom(i, source) {
		return false
	}
	if state, routed := q.routeState(mroute.Key{Source: source, Group: q.query.Group}); routed && state.Reaches(i.link.Index) {
		return true // also an upstream, which needs no listener
	}
	last := q.changes[i.name]
	return i.hasJoined(q.query.Group) || q.refusals[i.name] != nil || !i.open && last != nil && last.Reason == notify.LinkLoss ||
		slices.Contains(q.seen[source].Out, i.link.Index)
}

// isOutput reports whether a listener behind an interface could get the stream through the agent.
func (q *inquiry) isOutput(i *iface, source netip.Addr) bool {
	return !i.upstream && (i.hasJoined(q.query.Group) || !slices.Contains(q.seen[source].In, i.link.Index))
}

// comesFrom reports whether the interface is the stream's rightful input, whose listeners need no router.
func (q *inquiry) comesFrom(i *iface, source netip.Addr) bool {
	seen := q.seen[source]
	if slices.Contains(seen.Out, i.link.Index) {
		return slices.Contains(seen.In, i.link.Index) && !i.hasJoined(q.query.Group)
	}
	if state, routed := q.routeState(mroute.Key{Source: source, Group: q.query.Group}); routed && state.Incoming != 0 {
		return state.Incoming == i.link.Index
	}
	return slices.Contains(seen.In, i.link.Index)
}

// strangerPaths is for the interfaces that were asked about, but that the agent does not run on.
func (q *inquiry) strangerPaths(known []*iface) (paths []explain.Path) {
	for _, pattern := range q.query.Interfaces {
		if slices.ContainsFunc(known, func(i *iface) bool { return pattern.Matches(i.name) }) {
			continue
		}
		path := explain.Path{Finding: explain.Finding{Interface: string(pattern), Source: q.query.Source}}
		path.End(explain.StepInterface, cause.Problem{
			Cause: cause.InterfaceDown, Detail: "there is no interface " + path.Interface, Cure: "see mld-agent show interfaces",
		})
		for _, link := range q.links {
			if pattern.Matches(link.Name) {
				path.Problem, _ = q.StreamProblem(q.query.Source, q.query.Group, path.Interface)
				break
			}
		}
		paths = append(paths, path)
	}
	return paths
}
