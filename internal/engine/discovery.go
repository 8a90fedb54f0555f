package engine

import (
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/linux/links"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/router/discovery"
)

// startAdvertising begins Multicast Router Discovery anew, where it is on and
// the interface can send.
func (e *Engine) startAdvertising(now deadline.Time, i *iface) {
	i.advertiser = nil
	if i.wantsDiscovery() && i.router != nil && i.address.IsValid() {
		i.advertiser = discovery.New(now, i.config.DiscoveryInterval, e.random)
	}
}

// wantsDiscovery is true by default on a snooping bridge. While another router is
// querier, only advertisements make it pass streams and MLDv1 reports up to us.
func (i *iface) wantsDiscovery() bool {
	if set := i.config.Discovery; set != nil {
		return *set
	}
	return !i.config.Router.Passive && i.link.Bridge.Snoops() && i.link.Bridge.RouterMode == links.RouterAutomatic
}

// followDiscoverySetting starts or stops advertising, if wantsDiscovery has changed.
func (e *Engine) followDiscoverySetting(now deadline.Time, i *iface) {
	switch {
	case !i.wantsDiscovery():
		e.stopAdvertising(now, i)
	case i.advertiser == nil:
		e.startAdvertising(now, i)
	}
}

func (e *Engine) advertise(now deadline.Time, i *iface) {
	if i.advertiser.Advance(now) {
		timers := i.router.Election().Timers()
		e.send(now, i, &mld.Message{
			Type: mld.Advertisement, AdvertisementInterval: i.config.DiscoveryInterval,
			QueryInterval: timers.QueryInterval, Robustness: timers.Robustness,
		})
	}
}

// stopAdvertising tells switches that the router has gone (RFC 4286 §5).
func (e *Engine) stopAdvertising(now deadline.Time, i *iface) {
	if i.advertiser != nil {
		i.advertiser = nil
		e.send(now, i, &mld.Message{Type: mld.Termination})
	}
}
