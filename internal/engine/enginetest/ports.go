package enginetest

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/linux/port"
	"github.com/mld-agent/mld-agent/internal/mld"
)

// Ports is a fake engine.Ports. It panics if it is misused.
type Ports struct {
	OpenErr, SendErr error
	Sent             []Sent
	Joins            int
	MTU              int    // unless zero, Send refuses a longer packet
	Drops            uint64 // for the next TakeDrops

	now       *deadline.Time
	receivers map[int]port.Receive
}

// Sent is a message that the engine sent.
type Sent struct {
	At    time.Duration
	Index int
	From  netip.Addr
	mld.Message
}

// IsOpen reports whether a link's port is open.
func (p *Ports) IsOpen(index int) bool { return p.receivers[index] != nil }

func (p *Ports) require(index int, open bool) {
	if p.IsOpen(index) != open {
		panic(fmt.Sprintf("port %d: open is %t, want %t", index, !open, open))
	}
}

// Open fails with OpenErr, if that is set.
func (p *Ports) Open(index int, receive port.Receive) error {
	p.require(index, false)
	if p.OpenErr == nil {
		p.receivers[index] = receive
	}
	return p.OpenErr
}

// IsBound is true of every open port.
func (p *Ports) IsBound(index int) bool {
	p.require(index, true)
	return true
}

// IsShared is false, as no other agent has these ports.
func (p *Ports) IsShared(index int) bool {
	p.require(index, true)
	return false
}

// JoinRouterGroups counts in Joins.
func (p *Ports) JoinRouterGroups(index int) error {
	p.require(index, true)
	p.Joins++
	return nil
}

// Send appends to Sent, or fails with SendErr.
func (p *Ports) Send(index int, from netip.Addr, message *mld.Message) error {
	p.require(index, true)
	if p.MTU != 0 && len(message.Packet(from)) > p.MTU {
		return port.TooBigError{MTU: p.MTU}
	}
	if p.SendErr == nil {
		sent := Sent{time.Duration(*p.now), index, from, *message}
		sent.Records = slices.Clone(sent.Records) // the sender uses its buffer again
		p.Sent = append(p.Sent, sent)
	}
	return p.SendErr
}

// SendFrame is Send, since these ports have no IPv6 stack to skip.
func (p *Ports) SendFrame(index int, from netip.Addr, message *mld.Message) error {
	return p.Send(index, from, message)
}

// TakeDrops returns Drops, and zeroes it.
func (p *Ports) TakeDrops(index int) (drops uint64) {
	p.require(index, true)
	drops, p.Drops = p.Drops, 0
	return drops
}

// Close undoes Open.
func (p *Ports) Close(index int) {
	p.require(index, true)
	delete(p.receivers, index)
}

// ExpectVRF does nothing, as these ports have no filter to widen.
func (p *Ports) ExpectVRF() {}
