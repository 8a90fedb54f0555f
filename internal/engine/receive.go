package engine

import (
	"net/netip"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/linux/links"
	"github.com/mld-agent/mld-agent/internal/linux/port"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
)

// receive takes a packet from an interface's port. If a report causes much work, it
// stops between two records, and returns the number of the next.
func (e *Engine) receive(now deadline.Time, i *iface, received port.Packet) (resume int) {
	e.noticePause(now)
	checks := mld.Checks{
		Version: i.config.Router.Version, AllowNoRouterAlert: i.config.AllowNoRouterAlert, AnyQuerier: i.config.Host.AnyQuerier,
	}
	packet, reason := e.parser.Parse(received.Data, checks)
	switch {
	case received.Resume != 0:
		if reason == discard.None { // a reload may have changed the checks
			resume = i.applyFrom(now, packet, received.Resume)
		}
	case received.Local:
		if reason == discard.None {
			e.hearLocalReport(now, i, packet)
		}
	case reason != discard.None:
		e.discarded(now, i, membership.Ignored{Reason: reason, From: packet.Source})
		if i.upstream && mld.HoldsQuery(received.Data) {
			i.provider.refuseQuery(now, packet.Source, reason)
		}
	case packet.Type.IsQuery():
		e.hearQuery(now, i, packet, received.From)
	case !i.isEcho(packet.Source, received.From):
		resume = e.pass(now, i, packet)
	}
	e.carryOut(now, i)
	if e.budget.Debt() > 0 {
		e.payDebt(now)
	}
	return resume
}

func (e *Engine) hearQuery(now deadline.Time, i *iface, query *mld.Packet, from links.MAC) {
	switch {
	case i.upstream:
		i.provider.hearQuery(now, query)
	case e.settleSharedAddress(now, i, query.Source, from):
		i.counters.Received[query.Type]++
		return
	case query.Type == mld.QueryV1 && i.config.Router.Version == mld.V2:
		i.olderQuerier = sighting{query.Source, now.Add(i.config.Router.Timers.ListeningInterval())}
	case query.Type == mld.QueryV2 && i.config.Router.Version == mld.V1:
		i.newerQuerier = sighting{query.Source, now.Add(i.config.Router.Timers.ListeningInterval())}
	}
	e.pass(now, i, query)
}

// pass hands a valid packet to each side of an interface.
func (e *Engine) pass(now deadline.Time, i *iface, packet *mld.Packet) (resume int) {
	i.counters.Received[packet.Type]++
	if i.host != nil {
		i.host.Receive(now, &packet.Message)
	}
	if packet.Type == mld.Solicitation && i.advertiser != nil {
		i.advertiser.Solicit(now)
	}
	if i.router == nil || i.config.Host.AnyQuerier && !mld.IsLinkLocal(packet.Source) { // such a querier must not win the election
		return 0
	}
	i.overRate = !i.withinRate(now)
	return i.applyFrom(now, packet, 0)
}

// applyFrom gives the router a packet from the given record on. It returns the next record, or zero after the last.
func (i *iface) applyFrom(now deadline.Time, packet *mld.Packet, first int) int {
	packet.Records = packet.Records[first:]
	if applied := i.router.ReceiveSome(now, packet, i.overRate, workPerAdvance); applied < len(packet.Records) {
		return first + applied
	}
	return 0
}

// isEcho reports whether the link has sent a packet of this machine back to it.
func (i *iface) isEcho(source netip.Addr, from links.MAC) bool {
	return from == i.link.MAC && from != links.MAC{} && slices.Contains(i.link.Addresses, source)
}

// hearLocalReport learns what this machine's own programs have joined.
func (e *Engine) hearLocalReport(now deadline.Time, i *iface, report *mld.Packet) {
	if i.router == nil || !slices.Contains(i.link.Addresses, report.Source) {
		return
	}
	report.Records = slices.DeleteFunc(report.Records, func(record mld.Record) bool { return isKernelGroup(record.Group) })
	if len(report.Records) == 0 && (!report.Group.IsValid() || isKernelGroup(report.Group)) {
		return
	}
	if i.hasLocalListeners = true; i.withinRate(now) {
		i.router.ReceiveOwn(now, report)
	} else {
		i.router.ReceiveExcess(now, report)
	}
}

var solicitedNodes = netip.MustParsePrefix("ff02::1:ff00:0/104")

// isKernelGroup reports whether the kernel joins a group for itself, and not for a program.
func isKernelGroup(group netip.Addr) bool {
	asLinkScope := group.As16()
	asLinkScope[1] = asLinkScope[1]&0xf0 | mld.LinkScope // a router also joins ff05::2
	return netip.AddrFrom16(asLinkScope) == mld.AllRouters || group == mld.AllMLDv2Routers || group == mld.AllSnoopers ||
		solicitedNodes.Contains(group)
}

// withinRate counts a packet against a bucket that holds one second's worth.
func (i *iface) withinRate(now deadline.Time) bool {
	if i.config.MaxPacketRate == 0 {
		return true
	}
	fullAt := max(i.rateFullAt, now).Add(time.Second / time.Duration(i.config.MaxPacketRate))
	if fullAt > now.Add(time.Second) {
		return false
	}
	i.rateFullAt = fullAt
	return true
}
