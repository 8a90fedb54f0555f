// Package port holds the sockets through which the agent hears and speaks MLD.
package port

import (
	"errors"
	"fmt"
	"net/netip"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/loop"
	"github.com/mld-agent/mld-agent/internal/mld"
)

// parallelCloses is how many packet sockets close side by side. Each close
// sleeps in the kernel for many milliseconds, far too long for the loop.
const parallelCloses = 128

// Set holds the open ports, one for each interface. The loop owns it.
type Set struct {
	loop   *loop.Loop
	sender *sender
	batch  *batch
	ports  map[int]*port

	closing    sync.WaitGroup
	closeSlots chan struct{}
}

type port struct {
	receiver int
	joins    int // a socket that holds the router's groups, or -1
}

// NewSet returns a set without ports, whose packets l will deliver.
func NewSet(l *loop.Loop) (*Set, error) {
	sender, err := openSender()
	if err != nil {
		return nil, err
	}
	return &Set{
		loop: l, sender: sender, batch: newBatch(), ports: map[int]*port{},
		closeSlots: make(chan struct{}, parallelCloses),
	}, nil
}

// Open starts passing an interface's MLD packets to receive, which must not keep them.
func (s *Set) Open(ifindex int, receive func(now deadline.Time, packet []byte)) error {
	fd, err := openReceiver(ifindex)
	if err != nil {
		return err
	}
	s.ports[ifindex] = &port{receiver: fd, joins: -1}
	err = s.loop.Watch(fd, func(now deadline.Time) {
		for i := range s.batch.read(fd) {
			receive(now, s.batch.packet(i))
		}
	})
	if err != nil {
		s.Close(ifindex)
	}
	return err
}

// IsBound reports whether a port still has its interface. The kernel unbinds it
// for good when the interface leaves the namespace.
func (s *Set) IsBound(ifindex int) bool {
	address, _ := unix.Getsockname(s.ports[ifindex].receiver) // an open packet socket always answers
	link, ok := address.(*unix.SockaddrLinklayer)
	return ok && link.Ifindex == ifindex
}

// JoinRouterGroups has the kernel listen to the addresses that Done messages
// and MLDv2 reports go to (RFC 3810 §7), so that switches deliver them.
func (s *Set) JoinRouterGroups(ifindex int) error {
	p := s.ports[ifindex]
	if p.joins >= 0 {
		_ = unix.Close(p.joins) // the kernel may have forgotten them with IPv6 on the link
	}
	// One socket could not hold the groups of thousands of interfaces.
	var err error
	if p.joins, err = unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0); err != nil {
		return fmt.Errorf("open a socket: %w", err)
	}
	for _, group := range []netip.Addr{mld.AllRouters, mld.AllMLDv2Routers} {
		request := &unix.IPv6Mreq{Multiaddr: group.As16(), Interface: uint32(ifindex)}
		if joinErr := unix.SetsockoptIPv6Mreq(p.joins, unix.IPPROTO_IPV6, unix.IPV6_JOIN_GROUP, request); joinErr != nil {
			err = errors.Join(err, fmt.Errorf("join %v: %w", group, joinErr))
		}
	}
	return err
}

// Send sends a message on an interface, without blocking.
func (s *Set) Send(ifindex int, source netip.Addr, message *mld.Message) error {
	return s.sender.send(ifindex, source, message)
}

// TakeDrops returns how many packets a port's full queue has lost since the last call.
func (s *Set) TakeDrops(ifindex int) uint64 {
	statistics, err := unix.GetsockoptTpacketStats(s.ports[ifindex].receiver, unix.SOL_PACKET, unix.PACKET_STATISTICS)
	if err != nil {
		return 0 // an open packet socket always answers
	}
	return uint64(statistics.Drops)
}

// Close undoes Open.
func (s *Set) Close(ifindex int) {
	p := s.ports[ifindex]
	if p.joins >= 0 && !s.IsBound(ifindex) {
		// The kernel has forgotten its groups, so a later close would leave those of the next port.
		_ = unix.Close(p.joins)
		p.joins = -1
	}
	delete(s.ports, ifindex)
	s.loop.Unwatch(p.receiver)
	s.closing.Go(func() {
		s.closeSlots <- struct{}{}
		defer func() { <-s.closeSlots }()
		_ = unix.Close(p.receiver)
		if p.joins >= 0 {
			_ = unix.Close(p.joins)
		}
	})
}

// Shutdown closes everything. Call it once the loop has stopped.
func (s *Set) Shutdown() {
	for ifindex := range s.ports {
		s.Close(ifindex)
	}
	s.closing.Wait()
	_ = unix.Close(s.sender.fd)
}
