package engine

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/linux/links"
	"github.com/mld-agent/mld-agent/internal/linux/port"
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
	mtu      int        // the link's, unless the kernel has since refused a packet of that size
	link     links.Link // zero while there is none of that name
	aliasOf  string     // the interface that has this one's link, if both of its names are configured
	removed  bool

	open    bool               // the link is usable, and has a port
	address netip.Addr         // what it sends from, if it can
	router  *router.Router     // nil unless open and not an upstream
	host    *listener.Listener // nil until something joins here
	socket  listener.Socket    // a proxy's upstreams join this interface's groups with it

	advertiser *discovery.Advertiser // nil unless it advertises
	overRate   bool                  // the report at hand is over the packet rate
	rateFullAt deadline.Time         // when the packet rate's bucket is full again

	hasLocalListeners bool      // some program of this machine has joined a group here, now or earlier
	provider          *provider // nil unless it is an upstream

	// What may be wrong, and when to look again.
	troubles                   troubles
	reviewAt                   deadline.Time
	sendErr                    error         // of the last message
	olderQuerier, newerQuerier sighting      // of the other MLD version
	twin                       sighting      // a router that queries from one of our addresses
	secondAgent                sighting      // on this machine, so without an address
	echoesUntil                deadline.Time // our last query may come back until then

	openErr       error
	retryAt       deadline.Time
	forwarding    bool
	forwardingErr error

	leavesCost   int            // see settleHost
	raisedLimits int64          // what it adds to the default budget
	published    *notify.Status // subscribers share it, so it is replaced and never changed
	counters     Counters
	quietUntil   [topicCount]deadline.Time // no log line on a topic until then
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
	name := e.nameFor(update.Link)
	if i := e.byIndex[update.Index]; i != nil && (update.Gone || i.name != name) {
		e.loseLink(now, i)
	}
	e.noteAliases(now, update, name)
	if update.Gone || !e.config.Covers(name) {
		return
	}
	// After lost notices, a name can move before its old link is known to be gone.
	if i := e.byName[name]; i != nil && i.link.Index != 0 && i.link.Index != update.Index {
		e.loseLink(now, i)
	}
	i := e.follow(now, name)
	moved := i.address.IsValid() && update.Moves > i.link.Moves
	i.link, e.byIndex[update.Index] = update.Link, i
	e.reconcile(now, i)
	if moved && i.address.IsValid() {
		e.introduceAgain(now, i)
	}
}

// nameFor returns the name that a link goes by: one that the configuration
// names outright, or else its main one. Globs match only the main name.
func (e *Engine) nameFor(link links.Link) string {
	isNamed := func(name string) bool { return e.byName[name] != nil && e.byName[name].named }
	if n := slices.IndexFunc(link.AltNames, isNamed); n >= 0 && !isNamed(link.Name) {
		return link.AltNames[n]
	}
	return link.Name
}

// noteAliases tells the interfaces that bear a link's other names why they do not get it.
func (e *Engine) noteAliases(now deadline.Time, update links.Update, name string) {
	for _, other := range update.AltNames {
		if i := e.byName[other]; i != nil && other != name {
			if i.aliasOf = name; update.Gone {
				i.aliasOf = ""
			}
			i.reviewAt = now // to publish the status
			e.schedule(now, i)
		}
	}
}

// introduceAgain is for a link that may now lead to a switch that knows neither
// our joins nor that we are a router.
func (e *Engine) introduceAgain(now deadline.Time, i *iface) {
	if i.host != nil {
		i.host.Start(now)
	}
	if i.router != nil {
		i.router.Relearn(now)
	}
	e.startAdvertising(now, i)
	e.carryOut(now, i)
}

// NoticesLost is called after netlink has lost notices. A link may have moved, or
// have left the namespace and come back. It then looks unchanged, but its port hears nothing.
func (e *Engine) NoticesLost(now deadline.Time) {
	e.startJob(now, e.forEachInterface(func(now deadline.Time, i *iface) {
		if link := i.link; i.open && !e.ports.IsBound(link.Index) {
			e.loseLink(now, i)
			e.UpdateLink(now, links.Update{Link: link})
		} else if i.host != nil && i.address.IsValid() && e.linksKnown {
			e.introduceAgain(now, i)
		}
	}))
}

// follow returns the named interface, which starts out absent.
func (e *Engine) follow(now deadline.Time, name string) *iface {
	i := e.byName[name]
	if i == nil {
		i = &iface{
			name: name, upstream: e.config.Upstreams.Has(name), config: e.settingsFor(name),
			socket: e.NewSocket(), retryAt: deadline.Never, reviewAt: deadline.Never, published: &notify.Status{},
		}
		i.election.iface = i
		if i.upstream {
			i.provider = newProvider(i.config.Router.Timers)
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
	i.link, i.mtu = links.Link{}, 0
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
	} else if !i.open && !e.isClosing(i.name) && e.parting[i.link.Index] == nil {
		e.start(now, i)
	}
	i.setMTU(i.link.MTU)
	if i.open {
		e.chooseAddress(now, i)
		e.followDiscoverySetting(now, i)
	}
	e.carryOut(now, i)
}

func (i *iface) setMTU(mtu int) {
	i.mtu = mtu
	if i.router != nil {
		i.router.Table().SetMTU(mtu)
	}
	if i.host != nil {
		i.host.SetMTU(mtu)
	}
}

func (e *Engine) start(now deadline.Time, i *iface) {
	i.openErr = e.ports.Open(i.link.Index, func(now deadline.Time, packet port.Packet) int { return e.receive(now, i, packet) })
	if i.openErr != nil {
		i.retryAt = now.Add(openRetry)
		return
	}
	i.open, i.retryAt = true, deadline.Never
	e.work += workPerPort
	e.followLimits(i)
	if i.link.VRFTable != 0 {
		e.ports.ExpectVRF()
	}
	if !i.upstream {
		i.router = router.New(now, i.config.Router, &e.budget, &e.out)
	}
	e.startForwarding(now, i)
}

func (e *Engine) stop(now deadline.Time, i *iface, reason notify.Reason) {
	i.openErr, i.retryAt = nil, deadline.Never
	if !i.open {
		return
	}
	if i.router != nil {
		e.closeRouter(now, i, reason)
	}
	e.collectKernelDrops(i)
	i.open = false
	e.followLimits(i)
	i.olderQuerier, i.newerQuerier, i.twin = sighting{}, sighting{}, sighting{}
	e.setAddress(now, i, netip.Addr{})
	e.ports.Close(i.link.Index)
	e.stopForwarding(now, i)
}

func (e *Engine) collectKernelDrops(i *iface) {
	if i.open {
		i.counters.KernelDrops += e.ports.TakeDrops(i.link.Index)
	}
}

func (i *iface) status() notify.Status {
	status := notify.Status{Name: i.name, Index: i.link.Index, Version: i.config.Router.Version, Upstream: i.upstream}
	if i.upstream && i.host != nil {
		status.Version, status.Querier = i.host.Version(), i.provider.election.Querier()
	}
	switch {
	case i.removed:
		status.State, status.Detail = notify.Removed, "the interface is gone, or no longer configured"
	case i.link.Index == 0 && i.aliasOf != "":
		status.State, status.Detail = notify.Absent, "it is another name of "+i.aliasOf+": configure only one of the two"
	case i.link.Index == 0:
		status.State, status.Detail = notify.Absent, "there is no interface of that name"
	case i.openErr != nil:
		status.State, status.Detail = notify.Down, i.openErr.Error()
	case !i.open:
		status.State, status.Detail = notify.Down, cmp.Or(i.link.Problem, "it was lost for a moment")
	case !i.address.IsValid():
		status.State, status.Detail = notify.Waiting, i.addressProblem()
	default:
		status.State, status.Address = notify.Up, i.address
	}
	if i.router != nil {
		election := i.router.Election()
		status.Querier, status.IsQuerier, status.Learning = election.Querier(), election.IsQuerier(), i.router.Learning()
	}
	return status
}
