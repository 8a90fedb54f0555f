package engine

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/listener"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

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
	for _, i := range slices.AppendSeq(slices.Collect(maps.Values(e.parting)), maps.Values(e.byName)) {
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
	messages := i.host.Advance(now)
	for n := range messages {
		e.send(now, i, &messages[n])
		if i.router != nil {
			i.router.ReceiveOwn(now, &mld.Packet{Source: i.address, Destination: messages[n].Target(), Message: messages[n]})
		}
	}
	e.forgetIfUnused(i)
}

// settleHost counts the host side's work, and charges the budget for the leaves that it has yet to
// repeat. Nobody else pays for those, and a host that keeps changing groups can cause very many.
func (e *Engine) settleHost(i *iface) {
	cost := 0
	if i.host != nil {
		e.work += i.host.TakeWork()
		groups, sources := i.host.Leaving()
		cost = groups*membership.RelayedGroupCost + sources*membership.RelayedSourceCost
	}
	e.budget.Charge(cost - i.leavesCost)
	i.leavesCost = cost
}
