// Package engine owns the agent's state. It runs a router on each interface,
// and carries what the routers give back to the link, the kernel and the hub.
// It is told the time, never blocks, and belongs to one goroutine.
package engine

import (
	"errors"
	"math/rand/v2"
	"net/netip"

	"go.uber.org/zap"

	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/engine/hub"
	"github.com/mld-agent/mld-agent/internal/linux/links"
	"github.com/mld-agent/mld-agent/internal/linux/port"
	"github.com/mld-agent/mld-agent/internal/listener"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/mroute"
	"github.com/mld-agent/mld-agent/internal/proxy"
	"github.com/mld-agent/mld-agent/internal/router"
)

// An Advance stops after this many interfaces or changes, so that packets and
// calls are served in between. Among 4,000 links, the kernel takes about half a
// millisecond to send one query.
const (
	interfacesPerAdvance = 16
	changesPerAdvance    = 4096
)

// Ports is the way to the links. *port.Set is the real one.
type Ports interface {
	Open(ifindex int, receive port.Receive) error
	IsBound(ifindex int) bool
	ExpectVRF()
	JoinRouterGroups(ifindex int) error
	Send(ifindex int, source netip.Addr, message *mld.Message) error
	TakeDrops(ifindex int) uint64
	Close(ifindex int)
}

// Options holds what an Engine works with.
type Options struct {
	Config config.Config
	Ports  Ports
	Hub    *hub.Hub
	Kernel *mroute.Kernel // nil if forwarding is off
	Log    *zap.Logger
	Random *rand.Rand // for the host side's delays
}

// Engine is the state of one agent.
type Engine struct {
	config  config.Config
	ports   Ports
	hub     *hub.Hub
	history history
	log     *logger
	random  *rand.Rand

	lastSocket listener.Socket
	upstreams  proxy.Upstreams // those of config, with their health

	linksKnown bool               // start-up has seen every link
	links      map[int]links.Link // all, since a new configuration may want any
	byName     map[string]*iface
	byIndex    map[int]*iface
	// A query that is due must not wait behind a mass expiry, so elections have
	// a queue of their own, which is served first.
	timers    deadline.Queue[*iface]
	elections deadline.Queue[*electionTimer]

	routes      *mroute.Table // nil if forwarding is off
	slotWaiters []*iface      // up, but refused by the kernel's full table

	// All routers share these buffers. carryOut empties out after every input.
	parser mld.Parser
	out    router.Output
}

// New returns an engine that knows no link yet.
func New(options Options) *Engine {
	e := &Engine{
		config: options.Config, ports: options.Ports, hub: options.Hub, log: newLogger(options.Log),
		random: options.Random, links: map[int]links.Link{}, byName: map[string]*iface{}, byIndex: map[int]*iface{},
	}
	if options.Kernel != nil {
		e.routes = e.newRoutes(options.Kernel)
	}
	for _, name := range e.config.Names() {
		i := e.follow(0, name)
		i.named, i.published = true, i.status()
	}
	e.listUpstreams()
	return e
}

// Next returns when Advance has work to do.
func (e *Engine) Next() deadline.Time {
	if e.routes == nil {
		return e.timers.Next()
	}
	return min(e.timers.Next(), e.routes.Next())
}

// Advance does a bounded part of the work that is due.
func (e *Engine) Advance(now deadline.Time) {
	for range interfacesPerAdvance {
		timer, due := e.elections.PopDue(now)
		if !due {
			break
		}
		timer.iface.router.AdvanceElection(now)
		e.carryOut(now, timer.iface)
	}
	for n, changes := 0, 0; n < interfacesPerAdvance && changes < changesPerAdvance; n++ {
		i, due := e.timers.PopDue(now)
		if !due {
			break
		}
		if i.retryAt <= now {
			e.reconcile(now, i)
		}
		if i.router != nil {
			i.router.Advance(now)
		}
		if i.host != nil {
			e.advanceHost(now, i)
		}
		if i.advertiser != nil {
			e.advertise(now, i)
		}
		changes += len(e.out.Changes)
		e.carryOut(now, i)
	}
	if e.routes != nil && e.routes.Next() <= now {
		e.routes.Advance(now)
	}
}

func (e *Engine) discarded(now deadline.Time, i *iface, what router.Ignored) {
	i.counters.Discarded[what.Reason]++
	e.history.addRefusal(now, i.name, what)
	e.log.discarded(now, i, what)
}

// carryOut acts on what one input to an interface has caused: it updates the
// routes and the upstreams, publishes one batch, and sends the queries.
func (e *Engine) carryOut(now deadline.Time, i *iface) {
	e.reconsiderRoutes(i, e.out.Changes)
	e.relay(now, i, e.out.Changes)
	if i.upstream {
		e.followUpstream(now, i)
	}

	batch := notify.Batch{Interface: i.name, Changes: e.out.Changes}
	e.history.addChanges(now, i.name, batch.Changes)
	if status := i.status(); status != i.published {
		e.history.addStatus(now, i.published, status)
		if status.IsQuerier != i.published.IsQuerier {
			e.querierChanged(now, i)
		}
		e.log.status(i.published, status)
		i.published, batch.Status = status, new(status)
	}
	if len(batch.Changes) > 0 || batch.Status != nil {
		e.hub.Publish(batch)
		e.log.changes(i, batch.Changes)
	}

	for n := range e.out.Messages {
		e.send(now, i, &e.out.Messages[n])
		if i.host != nil {
			i.host.Receive(now, &e.out.Messages[n])
		}
	}
	for _, ignored := range e.out.Ignored {
		e.discarded(now, i, ignored)
	}
	e.out.Reset()
	e.reviewProblems(now, i)
	e.schedule(i)
}

// send splits a message if the MTU turns out to have been lowered.
func (e *Engine) send(now deadline.Time, i *iface, message *mld.Message) {
	err := e.ports.Send(i.link.Index, i.address, message)
	tooBig, isTooBig := errors.AsType[port.TooBigError](err)
	if !isTooBig {
		i.noteSent(now, message, err)
		return
	}
	i.setMTU(tooBig.MTU)
	for _, part := range message.Split(tooBig.MTU) {
		i.noteSent(now, &part, e.ports.Send(i.link.Index, i.address, &part))
	}
}

func (i *iface) noteSent(now deadline.Time, message *mld.Message, err error) {
	if i.sendErr = err; err != nil {
		i.counters.SendErrors++
		return
	}
	i.counters.Sent[message.Type]++
	if message.Type.IsQuery() {
		i.echoesUntil = now.Add(echoDelay)
	}
}

func (e *Engine) schedule(i *iface) {
	next, election := i.retryAt, deadline.Never
	if i.router != nil {
		next, election = i.router.Next(), i.router.Election().Next()
	}
	if i.host != nil {
		next = min(next, i.host.Next())
	}
	if i.advertiser != nil {
		next = min(next, i.advertiser.Next())
	}
	e.timers.Set(i, min(next, i.reviewAt))
	e.elections.Set(&i.election, election)
}
