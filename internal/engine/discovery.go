package engine

import (
	"github.com/mld-agent/mld-agent/internal/deadline"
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

func (i *iface) wantsDiscovery() bool { return i.config.Discovery != nil && *i.config.Discovery }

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
