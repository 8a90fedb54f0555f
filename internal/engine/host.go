package engine

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/listener"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

// ErrUnknownInterface refuses a join on an interface that the agent does not follow.
var ErrUnknownInterface = errors.New("the agent does not run on that interface")

// ErrForbidden refuses a join that the interface's policy does not permit.
var ErrForbidden = errors.New("the interface's allow and deny lists or scope boundary forbid it")

// NewSocket returns a socket for Listen.
func (e *Engine) NewSocket() listener.Socket {
	e.lastSocket++
	return e.lastSocket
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
	err := e.hostOf(now, i).Listen(now, socket, group, f)
	e.forgetIfUnused(i)
	e.carryOut(now, i)
	return err
}

// JoinWarning says why a join that Listen has taken may not bring its stream, or returns "".
func (e *Engine) JoinWarning(name string, group netip.Addr, f filter.Filter) string {
	i := e.byName[name]
	switch {
	case i == nil || i.host == nil || f.IsNone():
		return ""
	case f.Exclude && i.config.Router.SSMRange.Contains(group):
		return fmt.Sprintf("%v is in the SSM range, where routers ignore a join without a source: name one with --include", group)
	case !mld.IsReportable(group):
		return fmt.Sprintf("%v is never reported: %s", group, discard.UnreportableGroup.Explanation())
	case i.published.State != notify.Up:
		return fmt.Sprintf("nothing is sent until %s is up: %s", name, i.published.Detail)
	case i.host.Version() == mld.V1 && len(f.Sources) > 0:
		return name + " speaks MLDv1, which cannot name sources, so the join asks for all of them"
	default:
		return ""
	}
}

// CloseSocket leaves all groups of a socket.
func (e *Engine) CloseSocket(now deadline.Time, socket listener.Socket) {
	for _, i := range e.byName {
		if i.host == nil {
			continue
		}
		i.host.Close(now, socket)
		e.forgetIfUnused(i)
		e.carryOut(now, i)
	}
}

// LeaveAll leaves every group on every interface. The agent is stopping, so
// from here on only SendLeaves is called.
func (e *Engine) LeaveAll(now deadline.Time) {
	for _, i := range e.byName {
		e.stopAdvertising(now, i)
		if i.host != nil {
			i.host.CloseAll(now)
		}
	}
}

// SendLeaves sends the leaves that are due, and returns when more will be, or Never.
func (e *Engine) SendLeaves(now deadline.Time) deadline.Time {
	next := deadline.Never
	for _, i := range e.byName {
		if i.host == nil {
			continue
		}
		for _, message := range i.host.Advance(now) {
			e.send(now, i, &message)
		}
		next = min(next, i.host.NextChange())
	}
	return next
}

// hostOf returns the host side of an interface, which starts with its first use.
func (e *Engine) hostOf(now deadline.Time, i *iface) *listener.Listener {
	if i.host == nil {
		i.host = listener.New(i.config.Listener(), e.random)
		i.host.SetMTU(i.mtu)
		if i.address.IsValid() {
			i.host.Start(now)
		}
	}
	return i.host
}

// advanceHost sends the host side's reports. Where both sides run, each hears
// the other (RFC 3810 §6), as the link does not echo.
func (e *Engine) advanceHost(now deadline.Time, i *iface) {
	for _, message := range i.host.Advance(now) {
		e.send(now, i, &message)
		if i.router != nil {
			i.router.ReceiveOwn(now, &mld.Packet{Source: i.address, Destination: message.Target(), Message: message})
		}
	}
}
