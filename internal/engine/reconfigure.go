package engine

import (
	"maps"
	"reflect"
	"slices"

	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/linux/links"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// Reconfigure takes new, valid settings for the interfaces and upstreams. An
// interface whose settings stay the same is not touched.
func (e *Engine) Reconfigure(now deadline.Time, c config.Config) {
	old := e.config
	for _, i := range e.selected(nil) {
		if !c.Covers(i.name) || c.Upstreams.Has(i.name) != i.upstream {
			e.removeInterface(now, i)
		}
	}
	e.config = c
	for _, i := range e.byName {
		i.named = false
	}
	for _, name := range c.Names() {
		e.follow(now, name).named = true
	}

	e.listUpstreams()
	changed := !reflect.DeepEqual(old.Upstreams, c.Upstreams)
	for _, i := range e.selected(nil) {
		if settings := e.settingsFor(i.name); !reflect.DeepEqual(settings, i.config) {
			e.applySettings(now, i, settings)
			changed = true
		}
	}
	for _, index := range slices.Sorted(maps.Keys(e.links)) {
		if i := e.byIndex[index]; i == nil || i.name != e.nameFor(e.links[index]) {
			e.UpdateLink(now, links.Update{Link: e.links[index]})
		}
	}
	// Statuses are published last. Any earlier, a new interface would be called
	// absent although its link is there.
	for _, i := range e.selected(nil) {
		e.forgetIfUnused(i)
		e.carryOut(now, i)
	}
	if changed {
		e.listUpstreams()
		e.reconsiderEverything(now)
	}
}

// reconsiderEverything decides again what each upstream is asked for, and where each stream goes.
func (e *Engine) reconsiderEverything(now deadline.Time) {
	for _, i := range e.byName {
		e.relayAll(now, i)
	}
	if e.routes != nil {
		e.routes.ReconsiderAll(now)
	}
}

// removeInterface ends the agent's work on an interface, and tells the link so.
func (e *Engine) removeInterface(now deadline.Time, i *iface) {
	e.stopAdvertising(now, i)
	if i.host != nil {
		// The port is about to close, so the retransmissions cannot wait their turn.
		i.host.CloseAll(now)
		for at := i.host.NextChange(); at != deadline.Never; at = i.host.NextChange() {
			for _, message := range i.host.Advance(max(at, now)) {
				e.send(now, i, &message)
			}
		}
	}
	e.stop(now, i, notify.Policy)
	delete(e.byIndex, i.link.Index)
	delete(e.byName, i.name)
	i.removed, i.host = true, nil
	e.carryOut(now, i)
}

func (e *Engine) applySettings(now deadline.Time, i *iface, settings config.Interface) {
	old := i.config
	i.config = settings
	if i.router != nil && !reflect.DeepEqual(old.Router, settings.Router) {
		i.router.Reconfigure(now, settings.Router)
	}
	if i.host != nil {
		i.host.Reconfigure(now, settings.Listener())
		i.host.Restrict(now, settings.Router.Policy.Restrict)
	}
	if i.upstream {
		e.joinStatic(now, i, old.Router.Static)
		i.provider.election.Reconfigure(now, mld.V2, settings.Router.Timers)
		i.provider.refused = sighting{} // the new settings may accept those queries
	}
	if i.open && old.Address != settings.Address {
		e.chooseAddress(now, i)
	}
	e.followDiscoverySetting(now, i)
	if old.DiscoveryInterval != settings.DiscoveryInterval {
		e.startAdvertising(now, i)
	}
	e.carryOut(now, i)
}

// ClearGroups withdraws the selected groups that were learned, queries for them
// at once, and returns their number.
func (e *Engine) ClearGroups(now deadline.Time, name string, groups selector.Prefixes) int {
	i := e.byName[name]
	if i == nil || i.router == nil {
		return 0
	}
	count := i.router.ClearGroups(now, groups)
	e.carryOut(now, i)
	return count
}

// ClearCounters zeroes the packet counters of the selected interfaces.
func (e *Engine) ClearCounters(interfaces selector.Interfaces) {
	for _, i := range e.selected(interfaces) {
		e.collectKernelDrops(i)
		i.counters = Counters{}
	}
}
