package client

import (
	"iter"
	"maps"
	"slices"
)

// View is a subscriber's copy of the agent's state. It always equals the result of applying every
// event that the handler was given.
type View struct {
	links map[string]*link
}

type link struct {
	status InterfaceStatus
	table
}

// Has reports whether m is in the view.
func (v *View) Has(m Membership) bool {
	l := v.links[m.Interface]
	return l != nil && l.has(entryOf(m))
}

// Memberships yields every membership, in no fixed order.
func (v *View) Memberships() iter.Seq[Membership] {
	return func(yield func(Membership) bool) {
		for name, l := range v.links {
			for e := range l.all() {
				if !yield(e.on(name)) {
					return
				}
			}
		}
	}
}

// Interface returns the status of the named interface, if the agent follows it.
func (v *View) Interface(name string) (InterfaceStatus, bool) {
	if l := v.links[name]; l != nil {
		return l.status, true
	}
	return InterfaceStatus{}, false
}

// Interfaces yields the status of every interface, sorted by name.
func (v *View) Interfaces() iter.Seq[InterfaceStatus] {
	return func(yield func(InterfaceStatus) bool) {
		for _, name := range v.names() {
			if !yield(v.links[name].status) {
				return
			}
		}
	}
}

func (v *View) names() []string { return slices.Sorted(maps.Keys(v.links)) }

func (v *View) link(name string) *link {
	l := v.links[name]
	if l == nil {
		if v.links == nil {
			v.links = map[string]*link{}
		}
		l = &link{status: InterfaceStatus{Name: name}}
		v.links[name] = l
	}
	return l
}

// replace makes a snapshot the view, and returns the differences.
func (v *View) replace(snapshot []Event) []Event {
	var next View
	for _, event := range snapshot {
		if event.Kind == InterfaceChanged {
			next.link(event.Status.Name).status = *event.Status
		} else {
			next.link(event.Membership.Interface).set(entryOf(event.Membership), event.Kind == Added)
		}
	}
	for name := range v.links {
		if next.links[name] == nil {
			next.link(name).status.State = StateRemoved
		}
	}

	var (
		changes    difference
		live, lost []Event
	)
	for _, name := range next.names() {
		before, after := v.link(name), next.links[name]
		status := after.status
		if status.Learning && !status.State.lost() {
			after.hold(before.table)
		}
		changes.compare(before.table, after)
		switch event := (Event{Kind: InterfaceChanged, Status: &status}); {
		case status == before.status:
		case status.State.lost():
			lost = append(lost, event)
		default:
			live = append(live, event)
		}
		if status.State == StateRemoved {
			delete(next.links, name)
		}
	}
	*v = next
	return append(changes.appendTo(live), lost...)
}

// apply takes whole batches, and returns the events that changed the view.
func (v *View) apply(batches []Event) []Event {
	events := make([]Event, 0, len(batches))
	var merged mergedChanges
	for _, event := range batches {
		if event.Kind == InterfaceChanged {
			events = v.applyStatus(merged.flush(events), event)
			continue
		}
		l, e, present := v.link(event.Membership.Interface), entryOf(event.Membership), event.Kind == Added
		if l.held != nil {
			merged.note(l, e, event.Reason, event.Host)
		} else if l.has(e) != present {
			events = append(events, event)
		}
		l.set(e, present)
	}
	return merged.flush(events)
}

// applyStatus appends a status event, after the removals that it sets off.
func (v *View) applyStatus(events []Event, event Event) []Event {
	l := v.link(event.Status.Name)
	before := l.table
	l.status = *event.Status

	var changes difference
	switch {
	case l.status.State.lost():
		l.table = table{}
		changes.compare(before, l)
	case l.held != nil && !l.status.Learning:
		l.table = table{current: l.current}
		changes.compare(before, l)
	}
	if l.status.State == StateRemoved {
		delete(v.links, l.status.Name)
	}
	return append(changes.appendTo(events), event)
}
