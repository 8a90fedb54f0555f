package engine

import (
	"errors"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/linux/links"
	"github.com/mld-agent/mld-agent/internal/linux/port"
	"github.com/mld-agent/mld-agent/internal/mld"
)

// manyLinks is the number of links from which the kernel's search for a route takes
// longer than all else that a query costs.
const manyLinks = 256

// send splits a message if the MTU turns out to have been lowered.
func (e *Engine) send(now deadline.Time, i *iface, message *mld.Message) {
	e.work += workPerSend
	if e.maySkipIPv6Stack(i, message) && e.ports.SendFrame(i.link.Index, i.address, message) == nil {
		i.noteSent(now, message, nil)
		return
	}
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

// maySkipIPv6Stack is true of the periodic queries of a router with many links, unless a
// local program must hear them. The queries that start learning go the usual way, which
// finds such programs, and any firewall rule that is meant to stop the queries.
func (e *Engine) maySkipIPv6Stack(i *iface, message *mld.Message) bool {
	return len(e.links) >= manyLinks && message.Type.IsQuery() && !message.Group.IsValid() &&
		i.link.MAC != links.MAC{} && !i.link.Bridge.Snoops() &&
		!i.router.Learning() && !i.hasLocalListeners && i.sendErr == nil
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
