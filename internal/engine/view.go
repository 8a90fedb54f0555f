package engine

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/cause"
	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// Interface describes an interface at one instant.
type Interface struct {
	notify.Status
	MTU             int
	Timers          mld.Timers // in force
	Groups, Sources int
	Listeners       int // tracked ones
	Memory          int // what its groups take of the budget, in bytes
	Heaviest        membership.User
	Joins           int // groups that the host side reports
	Forwarding      bool
	ForwardingErr   error
	Counters        Counters
	Passive         bool
	Problems        []cause.Problem
	// On an upstream, the version and age of the querier's last query. Zero if none was heard.
	QuerierVersion mld.Version
	SinceLastQuery time.Duration
	FailedOver     bool
}

// Interfaces describes the selected interfaces, sorted by name. It does so at one instant,
// which takes too long for a running loop: ReadInterfaces is for that.
func (e *Engine) Interfaces(now deadline.Time, interfaces selector.Interfaces) (views []Interface) {
	for _, i := range e.selected(interfaces) {
		views = e.appendView(views, now, i)
	}
	return views
}

func (e *Engine) appendView(views []Interface, now deadline.Time, i *iface) []Interface {
	if i.published.Name == "" { // a reload is adding it
		return views
	}
	e.collectKernelDrops(i)
	view := Interface{
		Status: *i.published, MTU: i.mtu, Timers: i.config.Router.Timers,
		Forwarding: i.forwarding, ForwardingErr: i.forwardingErr, Counters: i.counters,
		Passive: i.config.Router.Passive, Problems: i.problems(), FailedOver: i.hasFailedOver(),
	}
	if p := i.provider; p != nil && p.version != 0 {
		view.Timers, view.QuerierVersion, view.SinceLastQuery = p.timers, p.version, now.Sub(p.lastQuery)
	}
	if i.router != nil {
		view.Timers = i.router.Election().Timers()
		view.Groups, view.Sources = i.router.Size()
		view.Memory, view.Heaviest = i.router.Table().Cost(), i.router.Table().Heaviest()
		view.Listeners = i.router.Table().ListenerCount()
	}
	if i.host != nil {
		view.Joins = i.host.Len()
	}
	return append(views, view)
}

// Config returns the settings in force.
func (e *Engine) Config() config.Config { return e.config }

// InterfaceName returns the name of a followed link, or "".
func (e *Engine) InterfaceName(ifindex int) string {
	if i := e.byIndex[ifindex]; i != nil {
		return i.name
	}
	return ""
}

// GroupAddresses returns the groups of the named interface, unsorted.
func (e *Engine) GroupAddresses(name string) []netip.Addr {
	if i := e.byName[name]; i != nil && i.router != nil {
		return i.router.Addresses()
	}
	return nil
}

// Group describes a group of the named interface, if it has it.
func (e *Engine) Group(now deadline.Time, name string, group netip.Addr) (membership.Group, bool) {
	if i := e.byName[name]; i != nil && i.router != nil {
		return i.router.Group(now, group)
	}
	return membership.Group{}, false
}

// GroupSlice returns some groups of the named interface. A walk starts and ends at the zero Cursor.
func (e *Engine) GroupSlice(name string, from membership.Cursor) (groups []netip.Addr, next membership.Cursor) {
	i := e.byName[name]
	if i == nil || i.router == nil {
		return nil, 0
	}
	slice := i.router.SliceFrom(from, membership.SliceSize)
	return slice.Groups, slice.Next()
}

// Listeners returns the tracked listeners of a group on the named interface. It is valid for this turn of the loop.
func (e *Engine) Listeners(name string, group netip.Addr) membership.GroupListeners {
	if i := e.byName[name]; i != nil && i.router != nil {
		return i.router.Table().ListenersOf(group)
	}
	return membership.GroupListeners{}
}

// JoinAddresses returns the groups that the named interface reports, unsorted.
func (e *Engine) JoinAddresses(name string) []netip.Addr {
	if i := e.byName[name]; i != nil && i.host != nil {
		return i.host.Addresses()
	}
	return nil
}

// JoinSlice is GroupSlice for the groups that the named interface reports. A walk may repeat some.
func (e *Engine) JoinSlice(name string, from membership.Cursor) (groups []netip.Addr, next membership.Cursor) {
	i := e.byName[name]
	if i == nil || i.host == nil {
		return nil, 0
	}
	groups, rest := i.host.AddressesFrom(int(from))
	return groups, membership.Cursor(rest)
}

// JoinFilter returns the filter that the named interface reports for a group.
func (e *Engine) JoinFilter(name string, group netip.Addr) filter.Filter {
	if i := e.byName[name]; i != nil && i.host != nil {
		return i.host.Filter(group)
	}
	return filter.Filter{}
}

func (e *Engine) selected(interfaces selector.Interfaces) []*iface {
	var selected []*iface
	for name, i := range e.byName {
		if interfaces.Selects(name) {
			selected = append(selected, i)
		}
	}
	slices.SortFunc(selected, func(a, b *iface) int { return cmp.Compare(a.name, b.name) })
	return selected
}
