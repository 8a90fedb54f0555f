package router

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

// The membership table holds only what hosts have reported. This file adds the
// configured static groups: a link wants whatever either of the two wants.

// staticGroup is a group with a static filter.
type staticGroup struct {
	announced filter.Filter // the static and learned filters merged, as last published
	since     deadline.Time
}

// Wants reports whether the link is to get traffic from source to group. It
// asks the policy too, since an any-source join may cover denied sources.
func (r *Router) Wants(source, group netip.Addr) bool {
	return (r.table.Wants(source, group) || r.config.Static[group].Wants(source)) && r.config.Policy.Permits(source, group)
}

// Filter returns what the link wants of a group.
func (r *Router) Filter(group netip.Addr) filter.Filter {
	return r.table.Filter(group).Merge(r.config.Static[group])
}

// SliceFrom is the table's SliceFrom, with the static groups added.
func (r *Router) SliceFrom(cursor membership.Cursor, size int) membership.Slice {
	slice := r.table.SliceFrom(cursor, size)
	for group := range r.static {
		if slice.Covers(group) && !r.table.Has(group) {
			slice.Groups = append(slice.Groups, group)
		}
	}
	r.out.Work += len(r.static)
	return slice
}

// AppendEntries appends the changes that build a group from nothing.
func (r *Router) AppendEntries(entries []notify.Change, group netip.Addr) []notify.Change {
	if static := r.static[group]; static != nil {
		return notify.AppendDifference(entries, group, filter.Filter{}, static.announced, notify.NoReason)
	}
	return r.table.AppendEntries(entries, group)
}

// Addresses returns the addresses of all groups, unsorted.
func (r *Router) Addresses() []netip.Addr {
	addresses := r.table.Addresses()
	for group := range r.static {
		if !r.table.Has(group) {
			addresses = append(addresses, group)
		}
	}
	return addresses
}

// Size returns the number of groups, and of sources in all of them.
func (r *Router) Size() (groups, sources int) {
	groups, sources = r.table.Size()
	for group, static := range r.static {
		learned, found := r.table.Group(static.since, group)
		if !found {
			groups++
		}
		sources += len(static.announced.Sources) - len(learned.Sources)
	}
	return groups, sources
}

// Group describes one group, if the link has it.
func (r *Router) Group(now deadline.Time, address netip.Addr) (membership.Group, bool) {
	view, found := r.table.Group(now, address)
	static := r.static[address]
	if static == nil {
		return view, found
	}
	merged := membership.Group{
		Address: address, Exclude: static.announced.Exclude, Static: true, Uptime: max(view.Uptime, now.Sub(static.since)),
		Version: r.config.Version, LastReporter: view.LastReporter,
	}
	if found {
		merged.Version = view.Version
	}
	if view.Exclude && !r.config.Static[address].Exclude { // the any-source join is a learned one
		merged.Static, merged.ExpiresIn = false, view.ExpiresIn
	}
	for _, address := range static.announced.Sources {
		source := membership.Source{Address: address, Forward: !merged.Exclude, Static: r.config.Static[merged.Address].Wants(address)}
		if i, learned := slices.BinarySearchFunc(view.Sources, address, compareSource); learned && !source.Static {
			source.ExpiresIn = view.Sources[i].ExpiresIn
		}
		merged.Sources = append(merged.Sources, source)
	}
	return merged, true
}

func compareSource(s membership.Source, address netip.Addr) int { return s.Address.Compare(address) }

func (r *Router) staticGroups() []netip.Addr {
	return slices.SortedFunc(maps.Keys(r.static), netip.Addr.Compare)
}

// setStatic replaces the static groups. Entries that go are given the reason.
func (r *Router) setStatic(now deadline.Time, static map[netip.Addr]filter.Filter, reason notify.Reason) {
	r.withTable(func(table *membership.Table) {
		for group := range static {
			if r.static[group] == nil {
				r.static[group] = &staticGroup{announced: table.Filter(group), since: now}
			}
		}
		r.config.Static = static
	})
	for _, group := range r.staticGroups() {
		r.announce(group, reason)
		if _, kept := static[group]; !kept {
			delete(r.static, group)
		}
	}
}

// mergeStatic corrects the table's changes from index first on. The table does
// not know that a static group stays wanted, so its changes to such a group are
// replaced by the changes to the merged filter.
func (r *Router) mergeStatic(first int) {
	if len(r.static) == 0 {
		return
	}
	var touched []notify.Change // for each group, its last change, which has the reason
	kept := slices.DeleteFunc(r.out.Changes[first:], func(change notify.Change) bool {
		if r.static[change.Group] == nil {
			return false
		}
		if n := len(touched); n > 0 && touched[n-1].Group == change.Group {
			touched = touched[:n-1]
		}
		touched = append(touched, change)
		return true
	})
	r.out.Changes = r.out.Changes[:first+len(kept)]
	for _, change := range touched {
		first := len(r.out.Changes)
		r.announce(change.Group, cmp.Or(change.Reason, notify.FilterChange))
		for n := range r.out.Changes[first:] {
			r.out.Changes[first+n].Host = change.Host
		}
	}
}

func (r *Router) announce(group netip.Addr, reason notify.Reason) {
	static, merged := r.static[group], r.Filter(group)
	r.out.Changes = notify.AppendDifference(r.out.Changes, group, static.announced, merged, reason)
	static.announced = merged
}
