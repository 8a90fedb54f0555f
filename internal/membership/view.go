package membership

import (
	"net/netip"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

// Group describes a group's state at one instant.
type Group struct {
	Address      netip.Addr
	Exclude      bool
	Sources      []Source // sorted
	Uptime       time.Duration
	ExpiresIn    time.Duration // of the filter timer, or in INCLUDE mode of the last source
	Version      mld.Version   // V1 while an MLDv1 listener is present
	LastReporter netip.Addr
	Static       bool // configured, so it never expires
}

// Source describes one source of a Group.
type Source struct {
	Address   netip.Addr
	Forward   bool
	ExpiresIn time.Duration // zero unless Forward
	Static    bool          // configured, so it never expires
}

// Size returns the number of groups, and of sources in all of them.
func (t *Table) Size() (groups, sources int) { return t.groups.size, t.sources }

// Wants reports whether the link wants traffic from source to group (RFC 3810 §7.3).
func (t *Table) Wants(source, group netip.Addr) bool {
	g := t.groups.get(group.As16())
	return g != nil && g.wants(source)
}

// Has reports whether the table holds a group.
func (t *Table) Has(group netip.Addr) bool { return t.groups.get(group.As16()) != nil }

// HasOlderHost reports whether a group has an MLDv1 listener.
func (t *Table) HasOlderHost(now deadline.Time, group netip.Addr) bool {
	g := t.groups.get(group.As16())
	return g != nil && now < g.olderHostTimer
}

// RefreshingPart returns the part of a record that would only restart timers,
// and whether that is the whole record. If no part would, it returns an empty IS_IN.
func (t *Table) RefreshingPart(record mld.Record) (part mld.Record, whole bool) {
	part = mld.Record{Type: mld.IsInclude, Group: record.Group}
	switch g := t.groups.get(record.Group.As16()); {
	case g == nil:
	case record.Type == mld.IsExclude && g.exclude:
		return record, true
	case record.Type == mld.IsExclude:
		part.Sources = t.Filter(record.Group).Sources.Minus(filter.NewSet(record.Sources...))
	case record.Type == mld.IsInclude:
		unwanted := func(a netip.Addr) bool { return !g.wants(a) }
		if !slices.ContainsFunc(record.Sources, unwanted) {
			return record, true
		}
		part.Sources = slices.DeleteFunc(slices.Clone(record.Sources), unwanted)
	}
	return part, false
}

// Filter returns what the link wants of a group.
func (t *Table) Filter(group netip.Addr) filter.Filter {
	g := t.groups.get(group.As16())
	if g == nil {
		return filter.Filter{}
	}
	f := filter.Filter{Exclude: g.exclude}
	for i := range g.sources {
		if s := &g.sources[i]; s.excluded == g.exclude {
			f.Sources = append(f.Sources, s.address.addr())
		}
	}
	return f
}

// AppendEntries appends the changes that build a group from nothing.
func (t *Table) AppendEntries(entries []notify.Change, group netip.Addr) []notify.Change {
	if g := t.groups.get(group.As16()); g != nil {
		return g.appendEntries(entries)
	}
	return entries
}

// Addresses returns the addresses of all groups, unsorted.
func (t *Table) Addresses() []netip.Addr {
	addresses := make([]netip.Addr, 0, t.groups.size)
	for g := range t.expiries.All() {
		addresses = append(addresses, g.address.addr())
	}
	return addresses
}

// Group describes one group, if the table holds it.
func (t *Table) Group(now deadline.Time, address netip.Addr) (Group, bool) {
	g := t.groups.get(address.As16())
	if g == nil {
		return Group{}, false
	}
	view := Group{
		Address:      address,
		Exclude:      g.exclude,
		Uptime:       now.Sub(g.created),
		Version:      t.config.Version,
		LastReporter: g.lastReporter.addr(),
	}
	if now < g.olderHostTimer {
		view.Version = mld.V1
	}
	for _, s := range g.sources {
		source := Source{Address: s.address.addr(), Forward: !s.excluded}
		if source.Forward {
			source.ExpiresIn = max(0, t.sourceEnd(&s).Sub(now))
		}
		view.Sources = append(view.Sources, source)
		view.ExpiresIn = max(view.ExpiresIn, source.ExpiresIn)
	}
	if g.exclude {
		view.ExpiresIn = max(0, t.filterEnd(g).Sub(now))
	}
	return view, true
}
