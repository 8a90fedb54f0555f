package engine

import (
	"net/netip"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/linux/links"
	"github.com/mld-agent/mld-agent/internal/listener"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/router"
	"github.com/mld-agent/mld-agent/internal/router/discovery"
)

// openRetry is how soon a socket that would not open is tried again.
const openRetry = 5 * time.Second

// Counters count an interface's packets. They outlast its flaps.
type Counters struct {
	Received, Sent [mld.TypeCount]uint64
	Discarded      [discard.Count]uint64
	SendErrors     uint64
	KernelDrops    uint64 // lost to a full socket queue
}

// iface is an interface that the agent follows. Its name is its identity: a
// renamed link is one interface lost and another found.
type iface struct {
	deadline.Position
	election electionTimer

	name     string
	named    bool // by the configuration, and not only matched by a glob
	upstream bool
	config   config.Interface
	link     links.Link // zero while there is none of that name
	removed  bool

	open    bool               // the link is usable, and has a port
	address netip.Addr         // what it sends from, if it can
	router  *router.Router     // nil unless open and not an upstream
	host    *listener.Listener // nil until something joins here
	socket  listener.Socket    // a proxy's upstreams join this interface's groups with it

	advertiser *discovery.Advertiser // nil unless it advertises
	rateFullAt deadline.Time         // when the packet rate's bucket is full again

	openErr       error
	retryAt       deadline.Time
	forwarding    bool
	forwardingErr error

	published  notify.Status
	counters   Counters
	quietUntil [topicCount]deadline.Time // no log line on a topic until then
}

type electionTimer struct {
	deadline.Position
	iface *iface
}

// UpdateLink takes a change to any link of the namespace.
func (e *Engine) UpdateLink(now deadline.Time, update links.Update) {
	if e.links[update.Index] = update.Link; update.Gone {
		delete(e.links, update.Index)
	}
	if update.IsVRF && e.routes != nil {
		e.routes.UpdateVRF(now, update.Index, update.VRFTable, !update.Gone)
		e.retryForwarding(now)
	}
	if i := e.byIndex[update.Index]; i != nil && (update.Gone || i.name != update.Name) {
		e.loseLink(now, i)
	}
	if update.Gone || !e.config.Covers(update.Name) {
		return
	}
	// After lost notices, a name can move before its old link is known to be gone.
	if i := e.byName[update.Name]; i != nil && i.link.Index != 0 && i.link.Index != update.Index {
		e.loseLink(now, i)
	}
	i := e.follow(now, update.Name)
	i.link, e.byIndex[update.Index] = update.Link, i
	e.reconcile(now, i)
}

// ReopenUnboundPorts is called after netlink has lost notices. A link may have
// left the namespace and come back meanwhile. It then looks unchanged, but its
// port hears nothing.
func (e *Engine) ReopenUnboundPorts(now deadline.Time) {
	for _, i := range e.selected(nil) {
		if link := i.link; i.open && !e.ports.IsBound(link.Index) {
			e.loseLink(now, i)
			e.UpdateLink(now, links.Update{Link: link})
		}
	}
}

// follow returns the named interface, which starts out absent.
func (e *Engine) follow(now deadline.Time, name string) *iface {
	i := e.byName[name]
	if i == nil {
		i = &iface{
			name: name, upstream: e.config.Upstreams.Has(name), config: e.settingsFor(name),
			socket: e.NewSocket(), retryAt: deadline.Never,
		}
		i.election.iface = i
		if i.upstream {
			e.hostOf(now, i)
			e.joinStatic(now, i, nil)
		}
		e.byName[name] = i
	}
	return i
}

// settingsFor leaves out the static groups that the interface's policy forbids,
// so that an upstream does not report them.
func (e *Engine) settingsFor(name string) config.Interface {
	settings := e.config.For(name)
	settings.Router.Static = settings.Router.PermittedStatic()
	return settings
}

func (e *Engine) loseLink(now deadline.Time, i *iface) {
	e.stop(now, i, notify.LinkLoss)
	delete(e.byIndex, i.link.Index)
	i.link = links.Link{}
	e.forgetIfUnused(i)
	e.carryOut(now, i)
}

// forgetIfUnused drops an interface whose link is gone. It is kept, to wait for
// the link's return, if the configuration names it or a client has joined on it.
func (e *Engine) forgetIfUnused(i *iface) {
	if i.link.Index == 0 && !i.named && (i.host == nil || i.host.IsIdle()) {
		i.removed, i.host = true, nil
		delete(e.byName, i.name)
	}
}

// reconcile makes the interface follow its link.
func (e *Engine) reconcile(now deadline.Time, i *iface) {
	if i.link.Problem != "" {
		e.stop(now, i, notify.LinkLoss)
	} else if !i.open {
		e.start(now, i)
	}
	if i.router != nil {
		i.router.Table().SetMTU(i.link.MTU)
	}
	if i.host != nil {
		i.host.SetMTU(i.link.MTU)
	}
	if i.open {
		e.chooseAddress(now, i)
	}
	e.carryOut(now, i)
}

func (e *Engine) start(now deadline.Time, i *iface) {
	i.openErr = e.ports.Open(i.link.Index, func(now deadline.Time, packet []byte) { e.receive(now, i, packet) })
	if i.openErr != nil {
		i.retryAt = now.Add(openRetry)
		return
	}
	i.open, i.retryAt = true, deadline.Never
	if !i.upstream {
		i.router = router.New(now, i.config.Router, &e.out)
	}
	e.startForwarding(now, i)
}

func (e *Engine) stop(now deadline.Time, i *iface, reason notify.Reason) {
	i.openErr, i.retryAt = nil, deadline.Never
	if !i.open {
		return
	}
	if i.router != nil {
		i.router.Close(now, reason)
		i.router = nil
	}
	e.collectKernelDrops(i)
	i.open = false
	e.setAddress(now, i, netip.Addr{})
	e.ports.Close(i.link.Index)
	e.stopForwarding(now, i)
}

// chooseAddress keeps the present address for as long as the link has it, since
// a change starts the election again.
func (e *Engine) chooseAddress(now deadline.Time, i *iface) {
	switch {
	case slices.Contains(i.link.Addresses, i.address):
	case len(i.link.Addresses) == 0:
		e.setAddress(now, i, netip.Addr{})
	default:
		if i.router != nil {
			if err := e.ports.JoinRouterGroups(i.link.Index); err != nil {
				e.log.joinFailed(i, err)
			}
		}
		e.setAddress(now, i, i.link.Addresses[0])
	}
}

func (e *Engine) setAddress(now deadline.Time, i *iface, address netip.Addr) {
	i.address = address
	e.startAdvertising(now, i)
	if i.router != nil {
		i.router.SetAddress(now, address)
	}
	switch {
	case i.host == nil:
	case address.IsValid():
		i.host.Start(now)
	default:
		i.host.Stop()
	}
}

// withinRate counts a packet against a bucket that holds one second's worth.
func (i *iface) withinRate(now deadline.Time) bool {
	if i.config.MaxPacketRate == 0 {
		return true
	}
	full := max(i.rateFullAt, now).Add(time.Second / time.Duration(i.config.MaxPacketRate))
	if full > now.Add(time.Second) {
		return false
	}
	i.rateFullAt = full
	return true
}

func (e *Engine) collectKernelDrops(i *iface) {
	if i.open {
		i.counters.KernelDrops += e.ports.TakeDrops(i.link.Index)
	}
}

func (i *iface) status() notify.Status {
	status := notify.Status{Name: i.name, Index: i.link.Index, Version: i.config.Router.Version, Upstream: i.upstream}
	if i.upstream && i.host != nil {
		status.Version = i.host.Version()
	}
	switch {
	case i.removed:
		status.State, status.Detail = notify.Removed, "the interface is gone, or no longer configured"
	case i.link.Index == 0:
		status.State, status.Detail = notify.Absent, "there is no interface of that name"
	case i.openErr != nil:
		status.State, status.Detail = notify.Down, i.openErr.Error()
	case !i.open:
		status.State, status.Detail = notify.Down, i.link.Problem
	case !i.address.IsValid():
		status.State, status.Detail = notify.Waiting, i.link.AddressProblem
	default:
		status.State, status.Address = notify.Up, i.address
	}
	if i.router != nil {
		election := i.router.Election()
		status.Querier, status.IsQuerier, status.Learning = election.Querier(), election.IsQuerier(), i.router.Learning()
	}
	return status
}
