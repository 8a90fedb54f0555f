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
	"github.com/mld-agent/mld-agent/internal/router"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// Reconfigure takes new, valid settings for the interfaces and upstreams. An
// interface whose settings stay the same is not touched. With many interfaces,
// Advance does the rest. It must not be called again while IsReconfiguring.
func (e *Engine) Reconfigure(now deadline.Time, c config.Config) {
	changed := !reflect.DeepEqual(e.config.Upstreams, c.Upstreams)
	for _, upstream := range slices.Concat(e.config.Upstreams, c.Upstreams) {
		if i := e.byName[upstream.Name]; i != nil && c.Upstreams.Has(i.name) != i.upstream {
			e.removeInterface(now, i)
		}
	}
	e.config = c
	e.setBudget()
	e.listUpstreams()
	e.reloads++
	named := map[string]bool{}
	for _, name := range c.Names() {
		named[name] = true
	}
	e.startJob(now, inOrder(
		func() job {
			return e.forEachInterface(func(now deadline.Time, i *iface) {
				e.work += len(c.Overrides) / 4 // looking its settings up
				if i.named = named[i.name]; !c.Covers(i.name) {
					e.removeInterface(now, i)
				} else if settings := e.settingsFor(i.name); !reflect.DeepEqual(settings, i.config) {
					e.applySettings(now, i, settings)
					changed = true
				}
			})
		},
		func() job {
			return forEach(e, c.Names(), func(now deadline.Time, name string) {
				e.work += len(c.Overrides) / 4
				e.follow(now, name).named = true
			})
		},
		func() job { return forEach(e, slices.Sorted(maps.Keys(e.links)), e.offerLink) },
		e.reviewJoins,
		// Statuses are published last. Any earlier, a new interface would be called
		// absent although its link is there.
		func() job {
			return e.forEachInterface(func(now deadline.Time, i *iface) {
				e.followLimits(i) // a group's cost depends on the upstreams
				e.forgetIfUnused(i)
				e.carryOut(now, i)
			})
		},
		func() job {
			return func(now deadline.Time) bool {
				if e.reloads--; changed {
					e.listUpstreams()
					e.reconsiderEverything(now)
				}
				return true
			}
		},
	))
}

// IsReconfiguring reports whether some interface has yet to get its new settings.
func (e *Engine) IsReconfiguring() bool { return e.reloads > 0 }

// offerLink lets the new configuration take a link, or give it another name.
func (e *Engine) offerLink(now deadline.Time, index int) {
	link, present := e.links[index]
	if i := e.byIndex[index]; present && (i == nil || i.name != e.nameFor(link)) {
		e.work += len(e.config.Overrides) / 4
		e.UpdateLink(now, links.Update{Link: link})
	}
}

// removeInterface ends the agent's work on an interface, and tells the link so.
func (e *Engine) removeInterface(now deadline.Time, i *iface) {
	e.stopAdvertising(now, i)
	parting := e.leaveGroups(now, i)
	if e.stop(now, i, notify.Policy); parting != nil {
		e.finishParting(parting)
	}
	delete(e.byIndex, i.link.Index)
	delete(e.byName, i.name)
	i.removed = true
	e.carryOut(now, i)
}

func (e *Engine) applySettings(now deadline.Time, i *iface, settings config.Interface) {
	old := i.config
	i.config = settings
	e.followLimits(i)
	if i.router != nil && !reflect.DeepEqual(old.Router, settings.Router) {
		i.router.Reconfigure(now, settings.Router)
	}
	if i.host != nil {
		i.host.Reconfigure(now, settings.Listener())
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

// ClearGroups begins to withdraw the selected groups that were learned, and then
// queries for them. It returns nil if the interface has none.
func (e *Engine) ClearGroups(now deadline.Time, name string, groups selector.Prefixes) *router.Sweep {
	i := e.byName[name]
	if i == nil || i.router == nil {
		return nil
	}
	sweep := i.router.ClearGroups(now, groups)
	e.carryOut(now, i)
	return sweep
}
