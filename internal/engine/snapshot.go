package engine

import (
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/router"
)

// Statuses returns the last published status of each interface, in no order.
func (e *Engine) Statuses() []*notify.Status {
	statuses := make([]*notify.Status, 0, len(e.byName)+len(e.closing))
	for name, i := range e.byName {
		if e.closing[name] == nil && i.published.Name != "" { // a reload publishes a new one last
			statuses = append(statuses, i.published)
		}
	}
	for _, c := range e.closing {
		statuses = append(statuses, c.iface.published)
	}
	return statuses
}

// Entries returns the selected entries of one slice of an interface's groups.
func (e *Engine) Entries(
	name string, from membership.Cursor, size int, selects func(group netip.Addr) bool,
) (entries []notify.Change, slice membership.Slice) {
	var r *router.Router
	if c := e.closing[name]; c != nil {
		r = c.router
	} else if i := e.byName[name]; i != nil {
		r = i.router
	}
	if r == nil {
		return nil, membership.EmptySlice(from)
	}
	slice = r.SliceFrom(from, size)
	slice.Groups = slices.DeleteFunc(slice.Groups, func(group netip.Addr) bool { return !selects(group) })
	entries = make([]notify.Change, 0, len(slice.Groups))
	for _, group := range slice.Groups {
		entries = r.AppendEntries(entries, group)
	}
	e.countWork()
	return entries, slice
}
