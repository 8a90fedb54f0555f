package config

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
)

// draft is a Config that is still being filled in. Some settings are made from
// several keys, so it has a field for each of those keys until finish combines them.
type draft struct {
	Config
	fastLeave, immediateLeave bool
	static                    []staticJoin
}

// newDraft is the inverse of finish.
func newDraft(c Config) draft {
	d := draft{
		Config:    c,
		fastLeave: c.Router.Leave == membership.FastLeave, immediateLeave: c.Router.Leave == membership.ImmediateLeave,
	}
	for _, group := range slices.SortedFunc(maps.Keys(c.Router.Static), netip.Addr.Compare) {
		f := c.Router.Static[group]
		if f.Exclude {
			d.static = append(d.static, staticJoin{group: group})
		}
		for _, source := range f.Sources {
			d.static = append(d.static, staticJoin{group: group, source: source})
		}
	}
	return d
}

// with returns d with the settings applied.
func (d draft) with(settings layer) *draft {
	for _, s := range settings {
		if !s.faulty {
			s.apply(&d)
		}
	}
	return &d
}

func (d *draft) finish() Config {
	c := d.Config
	if d.fastLeave {
		c.Router.Leave, c.Router.TrackListeners = membership.FastLeave, true
	}
	if d.immediateLeave {
		c.Router.Leave = membership.ImmediateLeave
	}
	c.Router.Static = staticFilters(d.static)
	return c
}

// staticFilters merges joins by group. An any-source join covers the others.
func staticFilters(joins []staticJoin) map[netip.Addr]filter.Filter {
	if len(joins) == 0 {
		return nil
	}
	sources := map[netip.Addr][]netip.Addr{}
	for _, join := range joins {
		sources[join.group] = append(sources[join.group], join.source)
	}
	filters := map[netip.Addr]filter.Filter{}
	for group, list := range sources {
		filters[group] = filter.Any
		if !slices.Contains(list, netip.Addr{}) {
			filters[group] = filter.Filter{Sources: filter.NewSet(list...)}
		}
	}
	return filters
}
