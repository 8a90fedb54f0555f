package engine

import (
	"net/netip"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/discard"
	"github.com/mld-agent/mld-agent/internal/links"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/notify"
	"github.com/mld-agent/mld-agent/internal/router"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// openRetry is how soon a socket that would not open is tried again.
const openRetry = 5 * time.Second

// Counters count an interface's packets. They outlast its flaps.
type Counters struct {
	Received, Sent [mld.TypeCount]uint64
	Discarded      [discard.Count]uint64
	SendErrors     uint64
}

// iface is an interface that the agent follows. Its name is its identity: a
// renamed link is one interface lost and another found.
type iface struct {
	deadline.Slot
	election electionSlot

	name    string
	config  router.Config
	link    links.Link // zero while there is none of that name
	removed bool

	router        *router.Router // nil unless the link is usable
	openErr       error
	retryAt       deadline.Time
	forwarding    bool
	forwardingErr error

	published notify.Status
	snapshot  *frozenEntries // promised to subscribers, and not yet copied
	counters  Counters
	quiet     [topicCount]deadline.Time // no log line on a topic until then
}

type electionSlot struct {
	deadline.Slot
	iface *iface
}

// UpdateLink takes a change to any link of the namespace.
func (e *Engine) UpdateLink(now deadline.Time, update links.Update) {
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
	i := e.follow(update.Name)
	i.link, e.byIndex[update.Index] = update.Link, i
	e.reconcile(now, i)
}

// follow returns the named interface, which starts out absent.
func (e *Engine) follow(name string) *iface {
	i := e.byName[name]
	if i == nil {
		i = &iface{name: name, config: e.config.Router, retryAt: deadline.Never}
		i.election.iface = i
		e.byName[name] = i
	}
	return i
}

// loseLink forgets an interface that only a glob had matched, and waits for one
// that is named.
func (e *Engine) loseLink(now deadline.Time, i *iface) {
	e.stop(now, i)
	delete(e.byIndex, i.link.Index)
	i.link = links.Link{}
	if !slices.Contains(e.config.Interfaces, selector.Pattern(i.name)) {
		i.removed = true
		delete(e.byName, i.name)
	}
	e.flush(now, i)
}

// reconcile makes the interface's router follow its link.
func (e *Engine) reconcile(now deadline.Time, i *iface) {
	if i.link.Problem != "" {
		e.stop(now, i)
	} else if i.router == nil {
		e.start(now, i)
	}
	if i.router != nil {
		i.router.Table().SetMTU(i.link.MTU)
		e.chooseAddress(now, i)
	}
	e.flush(now, i)
}

func (e *Engine) start(now deadline.Time, i *iface) {
	i.openErr = e.ports.Open(i.link.Index, func(now deadline.Time, packet []byte) { e.receive(now, i, packet) })
	if i.openErr != nil {
		i.retryAt = now.Add(openRetry)
		return
	}
	i.settleSnapshot()
	i.router = router.New(now, i.config, &e.out)
	e.startForwarding(now, i)
}

func (e *Engine) stop(now deadline.Time, i *iface) {
	i.openErr, i.retryAt = nil, deadline.Never
	if i.router == nil {
		return
	}
	i.settleSnapshot()
	i.router.Table().Clear(notify.LinkLoss)
	i.router = nil
	e.ports.Close(i.link.Index)
	e.stopForwarding(now, i)
}

// chooseAddress keeps the present address for as long as the link has it, since
// a change starts the election again.
func (e *Engine) chooseAddress(now deadline.Time, i *iface) {
	current := i.router.Election().Address()
	switch {
	case slices.Contains(i.link.Addresses, current):
	case len(i.link.Addresses) == 0:
		i.router.SetAddress(now, netip.Addr{})
	default:
		if err := e.ports.JoinRouterGroups(i.link.Index); err != nil {
			e.journal.joinFailed(i, err)
		}
		i.router.SetAddress(now, i.link.Addresses[0])
	}
}

func (i *iface) status() notify.Status {
	status := notify.Status{Name: i.name, Index: i.link.Index, Version: i.config.Version}
	switch {
	case i.removed:
		status.State, status.Detail = notify.Removed, "the interface is gone"
	case i.link.Index == 0:
		status.State, status.Detail = notify.Absent, "there is no interface of that name"
	case i.openErr != nil:
		status.State, status.Detail = notify.Down, i.openErr.Error()
	case i.router == nil:
		status.State, status.Detail = notify.Down, i.link.Problem
	default:
		election := i.router.Election()
		status.State, status.Learning = notify.Up, i.router.Learning()
		status.Address, status.Querier, status.IsQuerier = election.Address(), election.Querier(), election.IsQuerier()
		if !status.Address.IsValid() {
			status.State, status.Detail = notify.Waiting, i.link.AddressProblem
		}
	}
	return status
}
