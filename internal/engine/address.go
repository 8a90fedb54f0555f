package engine

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/linux/links"
)

// echoDelay is how long a link may take to send a packet back.
const echoDelay = time.Second

// chooseAddress keeps the present address for as long as it may, since a change
// starts the election again.
func (e *Engine) chooseAddress(now deadline.Time, i *iface) {
	switch usable := i.usableAddresses(); {
	case slices.Contains(usable, i.address):
	case len(usable) == 0:
		e.setAddress(now, i, netip.Addr{})
	default:
		if i.router != nil {
			if err := e.ports.JoinRouterGroups(i.link.Index); err != nil {
				e.log.joinFailed(i, err)
			}
		}
		e.setAddress(now, i, usable[0])
	}
}

// usableAddresses returns the addresses that the interface may send from, lowest first.
func (i *iface) usableAddresses() []netip.Addr {
	switch fixed := i.config.Address; {
	case !fixed.IsValid():
		return i.link.Addresses
	case slices.Contains(i.link.Addresses, fixed):
		return []netip.Addr{fixed}
	default:
		return nil
	}
}

// addressProblem says why there is no address to send from.
func (i *iface) addressProblem() string {
	if fixed := i.config.Address; fixed.IsValid() {
		return fmt.Sprintf("its link-local-address is missing or tentative: ip -6 address add %v/64 dev %s", fixed, i.name)
	}
	return i.link.AddressProblem
}

func (e *Engine) setAddress(now deadline.Time, i *iface, address netip.Addr) {
	i.address, i.sendErr = address, nil
	e.lookForSecondAgent(now, i)
	e.startAdvertising(now, i)
	if i.router != nil {
		i.router.SetAddress(now, address)
	}
	if i.upstream {
		i.provider.awaitQuery(now, address.IsValid(), i.config.Router.Timers)
	}
	switch {
	case i.host == nil:
	case address.IsValid():
		i.host.Start(now)
	default:
		i.host.Stop()
	}
}

// lookForSecondAgent runs when an interface starts to send, and again for as long as it finds one.
func (e *Engine) lookForSecondAgent(now deadline.Time, i *iface) {
	const again = 5 * time.Second
	i.secondAgent = sighting{}
	if i.address.IsValid() && e.ports.IsShared(i.link.Index) {
		i.secondAgent.until = now.Add(again)
	}
}

// settleSharedAddress reports whether a query is another router's from an address
// of ours, such as fe80::1. Neither router would yield to the other, so this one
// goes on to its next address.
func (e *Engine) settleSharedAddress(now deadline.Time, i *iface, source netip.Addr, from links.MAC) bool {
	if source != i.router.Election().Address() {
		// The other router's last query from the shared address may cross our change.
		return source == i.twin.address && now < i.twin.until
	}
	// Anycast gateways share their MAC too, so only the time tells them from an echo.
	// A bridge's own querier has our MAC at any time.
	if from == i.link.MAC && (now < i.echoesUntil || i.link.Bridge.Snoops()) {
		return false
	}
	timers := i.router.Election().Timers()
	if i.twin.address != source || i.twin.until <= now {
		query := timers.Query(i.config.Router.Version, netip.Addr{})
		e.send(now, i, &query) // so that the other router finds out too
	}
	usable := i.usableAddresses()
	if next := slices.Index(usable, source) + 1; next < len(usable) {
		i.twin = sighting{source, now.Add(echoDelay)}
		e.log.leftSharedAddress(i, source)
		e.setAddress(now, i, usable[next])
	} else {
		i.twin = sighting{source, now.Add(timers.OtherQuerierTimeout())}
	}
	return true
}
