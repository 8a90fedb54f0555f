package engine

import (
	"errors"
	"fmt"
	"iter"
	"maps"
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/listener"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
)

// ErrUnknownInterface refuses a join on an interface that the agent does not follow.
var ErrUnknownInterface = errors.New("the agent does not run on that interface")

// ErrForbidden refuses a join that the interface's policy does not permit.
var ErrForbidden = errors.New("the interface's allow and deny lists or scope boundary forbid it")

// ErrRoleChanged ends the joins on an interface that has become an upstream, or has ceased to be one.
var ErrRoleChanged = errors.New("the interface has changed its role")

const (
	// Clients' joins may take one part in joinShare of the budget. The rest is kept for the links.
	joinShare = 4
	// What a client's record of a join costs in bytes, beside what the interface holds.
	joinCost       = 320
	joinSourceCost = 32
)

// A client is a socket of the API. Unlike a downstream it has no table, so its joins are kept here.
type client struct {
	socket listener.Socket
	joins  map[joinKey]join
	peak   int // of len(joins), since the map was made

	losses []LostJoin
	lost   chan struct{} // holds a signal once there are losses
}

type joinKey struct {
	name  string
	group netip.Addr
}

type join struct {
	iface  *iface
	filter filter.Filter
}

// LostJoin is a join that a reload has ended or narrowed.
type LostJoin struct {
	Interface string
	Group     netip.Addr
	Kept      filter.Filter
	Cause     error
}

func costOfJoin(f filter.Filter) int {
	if f.IsNone() {
		return 0
	}
	return joinCost + membership.RelayedGroupCost + len(f.Sources)*(joinSourceCost+membership.RelayedSourceCost)
}

// NewSocket returns a socket for Listen.
func (e *Engine) NewSocket() listener.Socket {
	e.lastSocket++
	return e.lastSocket
}

func (e *Engine) clientOf(socket listener.Socket) *client {
	if e.clients[socket] == nil {
		e.clients[socket] = &client{socket: socket, joins: map[joinKey]join{}, lost: make(chan struct{}, 1)}
	}
	return e.clients[socket]
}

// Listen replaces a socket's filter for a group on an interface. It outlasts
// flaps, and even the link's removal.
func (e *Engine) Listen(now deadline.Time, socket listener.Socket, name string, group netip.Addr, f filter.Filter) error {
	i := e.byName[name]
	if i == nil {
		return fmt.Errorf("%s: %w", name, ErrUnknownInterface)
	}
	if !i.config.Router.Policy.Restrict(group, f).Equal(f) {
		return fmt.Errorf("%v on %s: %w", group, name, ErrForbidden)
	}
	c, key := e.clientOf(socket), joinKey{name, group}
	err := e.checkRoom(costOfJoin(f) - costOfJoin(c.joins[key].filter))
	if err == nil {
		err = e.hostOf(now, i).Listen(now, socket, group, f)
	}
	if err == nil {
		e.recordJoin(c, key, join{i, f})
	}
	e.forgetIfUnused(i)
	e.carryOut(now, i)
	return err
}

func (e *Engine) checkRoom(size int) error {
	switch limit := e.budget.Limit; {
	case size <= 0:
		return nil
	case e.joinMemory+size > limit/joinShare:
		return fmt.Errorf("%w: joins by clients may take %d of the %d bytes of max-state-memory, and this one does not fit",
			listener.ErrLimit, limit/joinShare, limit)
	case e.budget.Used()+size > limit:
		return fmt.Errorf("%w: the %d bytes of max-state-memory are used up", listener.ErrLimit, limit)
	default:
		return nil
	}
}

// recordJoin keeps a client's record and the budget in step with an interface.
func (e *Engine) recordJoin(c *client, key joinKey, j join) {
	growth := costOfJoin(j.filter) - costOfJoin(c.joins[key].filter)
	e.joinMemory += growth
	e.budget.Charge(growth)
	if !j.filter.IsNone() {
		c.joins[key] = join{j.iface, filter.Filter{Exclude: j.filter.Exclude, Sources: slices.Clone(j.filter.Sources)}}
		c.peak = max(c.peak, len(c.joins))
		return
	}
	if delete(c.joins, key); len(c.joins) < c.peak/4 { // a map never shrinks
		e.work += len(c.joins) / 4
		c.joins, c.peak = maps.Collect(maps.All(c.joins)), len(c.joins)
	}
}

// narrowJoin replaces a join's filter with a part of it.
func (e *Engine) narrowJoin(now deadline.Time, c *client, key joinKey, kept filter.Filter) {
	i := c.joins[key].iface
	e.recordJoin(c, key, join{i, kept})
	if !i.removed {
		i.host.Relay(now, c.socket, key.group, kept)
		e.forgetIfUnused(i)
		e.carryOut(now, i)
	}
}

// forEachJoin returns a job that takes one of a client's joins in each step.
func (e *Engine) forEachJoin(c *client, step func(now deadline.Time, key joinKey, j join)) job {
	next, stop := iter.Pull(maps.Keys(c.joins))
	return func(now deadline.Time) bool {
		key, more := next()
		if !more {
			stop()
		} else if j, held := c.joins[key]; held {
			e.work += len(j.filter.Sources)
			step(now, key, j)
		}
		e.work += workPerRelay
		return !more
	}
}

// CloseSocket has Advance leave all groups of a socket. Very many can close at once, so it does none of that itself.
func (e *Engine) CloseSocket(_ deadline.Time, socket listener.Socket) {
	c := e.clients[socket]
	if c == nil {
		return
	}
	delete(e.clients, socket)
	e.jobs = append(e.jobs, inOrder(func() job {
		return e.forEachJoin(c, func(now deadline.Time, key joinKey, _ join) { e.narrowJoin(now, c, key, filter.Filter{}) })
	}))
}

// reviewJoins returns a job that holds every client's joins to a new configuration.
func (e *Engine) reviewJoins() job {
	phases := []func() job{}
	for _, c := range e.clients {
		phases = append(phases, func() job {
			return e.forEachJoin(c, func(now deadline.Time, key joinKey, j join) { e.reviewJoin(now, c, key, j) })
		})
	}
	return inOrder(phases...)
}

func (e *Engine) reviewJoin(now deadline.Time, c *client, key joinKey, j join) {
	loss := LostJoin{Interface: key.name, Group: key.group}
	switch successor := e.byName[key.name]; {
	case !j.iface.removed:
		loss.Kept, loss.Cause = j.iface.config.Router.Policy.Restrict(key.group, j.filter), ErrForbidden
	case successor != nil && successor.upstream != j.iface.upstream:
		loss.Cause = ErrRoleChanged
	default:
		loss.Cause = ErrUnknownInterface
	}
	if loss.Kept.Equal(j.filter) {
		return
	}
	e.narrowJoin(now, c, key, loss.Kept)
	e.log.lostJoin(loss)
	c.losses = append(c.losses, loss)
	select {
	case c.lost <- struct{}{}:
	default:
	}
}

// WatchSocket returns a channel that signals when TakeLostJoins has news. Any goroutine may wait on it.
func (e *Engine) WatchSocket(socket listener.Socket) <-chan struct{} { return e.clientOf(socket).lost }

// TakeLostJoins returns what a socket has lost since the last call, and how many joins it still has.
func (e *Engine) TakeLostJoins(socket listener.Socket) (lost []LostJoin, held int) {
	if c := e.clients[socket]; c != nil {
		lost, held, c.losses = c.losses, len(c.joins), nil
	}
	return lost, held
}
