// Package enginetest runs a real engine and hub in virtual time, over fake ports.
package enginetest

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/engine"
	"github.com/mld-agent/mld-agent/internal/engine/hub"
	"github.com/mld-agent/mld-agent/internal/linux/links"
	"github.com/mld-agent/mld-agent/internal/linux/port"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// Self is the address of every Link, and Host the sender of every Report.
var (
	Self = netip.MustParseAddr("fe80::5")
	Host = netip.MustParseAddr("fe80::100")
)

// Rig owns an engine. While other goroutines use it, reach its fields through Do.
type Rig struct {
	Engine *engine.Engine
	Hub    *hub.Hub
	Ports  *Ports
	Logs   *observer.ObservedLogs
	Now    deadline.Time
	// AfterInput, if set, runs on the loop after each call into the engine.
	AfterInput func()

	mu sync.Mutex
}

// New returns a rig with the default settings, on eth0 and lan*.
func New(options ...func(*config.Config)) *Rig {
	c := config.Default()
	c.Interfaces = selector.Interfaces{"eth0", "lan*"}
	for _, option := range options {
		option(&c)
	}
	core, logs := observer.New(zap.InfoLevel)
	r := &Rig{Hub: hub.New(hub.Limits{Subscribers: c.API.MaxSubscribers, Backlog: c.API.MaxBacklog}), Logs: logs}
	r.Ports = &Ports{now: &r.Now, receivers: map[int]port.Receive{}}
	r.Engine = engine.New(engine.Options{
		Config: c, Ports: r.Ports, Hub: r.Hub, Log: zap.New(core),
		Random: rand.New(rand.NewPCG(1, 1)),
	})
	return r
}

// Do makes the rig a hub.Loop. Like the real one, it then works on what is due.
func (r *Rig) Do(_ context.Context, f func(now deadline.Time)) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if f(r.Now); r.Engine.Next() <= r.Now {
		r.Engine.Advance(r.Now)
		if r.AfterInput != nil {
			r.AfterInput()
		}
	}
	return nil
}

func (r *Rig) input(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f()
	if r.AfterInput != nil {
		r.AfterInput()
	}
}

// Link describes a usable link.
func Link(index int, name string) links.Link {
	return links.Link{Index: index, Name: name, MTU: 1500, MAC: links.MAC{2, 0, 0, 0, 0, 1}, Addresses: []netip.Addr{Self}}
}

// SetLink reports a link's new state.
func (r *Rig) SetLink(link links.Link) {
	r.input(func() { r.Engine.UpdateLink(r.Now, links.Update{Link: link}) })
}

// DeleteLink reports that a link is gone.
func (r *Rig) DeleteLink(index int) {
	r.input(func() { r.Engine.UpdateLink(r.Now, links.Update{Link: links.Link{Index: index}, Gone: true}) })
}

// Hear delivers a message, if the link's port is open.
func (r *Rig) Hear(index int, from netip.Addr, message mld.Message) {
	r.Receive(index, port.Packet{Data: message.Packet(from), From: links.MAC{2, 0, 0, 0, 0, 2}})
}

// Receive delivers a packet, if the link's port is open.
func (r *Rig) Receive(index int, packet port.Packet) {
	for more := true; more; {
		r.input(func() {
			receive := r.Ports.receivers[index]
			if receive != nil {
				packet.Resume = receive(r.Now, packet)
			}
			more = receive != nil && packet.Resume != 0
		})
	}
}

// Report delivers an MLDv2 report with one record.
func (r *Rig) Report(index int, kind mld.RecordType, group netip.Addr, sources ...netip.Addr) {
	r.Hear(index, Host, mld.Message{Type: mld.ReportV2, Records: []mld.Record{{Type: kind, Group: group, Sources: sources}}})
}

// Fill joins Group(0) to Group(count-1) from any source.
func (r *Rig) Fill(index, count int) {
	records := make([]mld.Record, count)
	for n := range records {
		records[n] = mld.Record{Type: mld.IsExclude, Group: Group(n)}
	}
	for chunk := range slices.Chunk(records, 3000) {
		r.Hear(index, Host, mld.Message{Type: mld.ReportV2, Records: chunk})
	}
}

// Wait lets time pass, and wakes the engine only when it asks to be woken.
func (r *Rig) Wait(d time.Duration) {
	until := r.Now.Add(d)
	for due := true; due; {
		r.input(func() {
			next := r.Engine.Next()
			r.Now = max(r.Now, min(next, until))
			if due = next <= until; due {
				r.Engine.Advance(r.Now)
			}
		})
	}
}

// Group returns the nth of a series of routable groups.
func Group(n int) netip.Addr {
	return netip.AddrFrom16([16]byte{0xff, 0x1e, 13: byte(n >> 16), byte(n >> 8), byte(n)})
}

// Source returns the nth of a series of sources.
func Source(n int) netip.Addr {
	return netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 14: byte(n >> 8), byte(n)})
}
