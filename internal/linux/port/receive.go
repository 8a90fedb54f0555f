package port

import (
	"bytes"
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mld-agent/mld-agent/internal/deadline"
)

const (
	maxPacketSize = 40 + 65535
	batchSize     = 32
	// overtime lets a port finish a batch of ordinary packets, and so free it for the others.
	overtime = 500 * time.Microsecond
	// receiveBuffer holds a full table's worth of reports, for a host that
	// answers a query in one burst. It is a limit, not an allocation.
	receiveBuffer = 4 << 20
)

// openReceiver returns a packet socket for the MLD that arrives on an interface.
// A raw ICMPv6 socket would miss MLDv1 reports for groups that this host has
// not joined. A socket for each interface keeps a flood on one from the others.
func openReceiver(ifindex int) (int, error) {
	// With protocol zero nothing is queued before the filter is in place.
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, fmt.Errorf("open a packet socket: %w", err)
	}
	if err := configureReceiver(fd, ifindex); err != nil {
		_ = unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

func configureReceiver(fd, ifindex int) error {
	if err := attachFilter(fd, mldFilter()); err != nil {
		return fmt.Errorf("attach the MLD filter: %w", err)
	}
	if err := setBuffer(fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, receiveBuffer); err != nil {
		return fmt.Errorf("size the receive buffer: %w", err)
	}
	allMulticast := &unix.PacketMreq{Ifindex: int32(ifindex), Type: unix.PACKET_MR_ALLMULTI}
	if err := unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, allMulticast); err != nil {
		return fmt.Errorf("receive all multicast: %w", err)
	}
	// A socket for IPv6 alone would hold on to each packet while the stack has it, which then copies
	// every one that it forwards. One for all protocols has let go by then.
	_ = unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1) // before Linux 4.20, the filter does it
	if err := unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: networkOrder(unix.ETH_P_ALL), Ifindex: ifindex}); err != nil {
		return fmt.Errorf("bind a packet socket: %w", err)
	}
	return nil
}

// setBuffer passes the system's limit where that is permitted, and otherwise
// takes what the limit allows.
func setBuffer(fd, forced, limited, size int) error {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, forced, size) == nil {
		return nil
	}
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, limited, size)
}

// read passes a port's packets on, in order, until its time is up. It reports whether there may be more.
func (s *Set) read(p *port, now, until deadline.Time) bool {
	for now < until {
		if p.unfinished.Resume != 0 {
			p.pass(now, p.unfinished)
			if now = s.loop.Now(); p.closed {
				return false
			}
			continue
		}
		b, resumed := s.batch, s.batchHolder == p
		if resumed {
			s.batchHolder = nil
		} else {
			if s.batchHolder != nil {
				b = s.single
			}
			b.read(p.receiver)
		}
		for b.next < b.count {
			p.pass(now, b.packet(b.next))
			b.next++
			if now = s.loop.Now(); p.closed {
				return false
			}
			if p.unfinished.Resume != 0 || b.next < b.count && now >= until.Add(overtime) {
				if b.next < b.count {
					s.batchHolder = p
				}
				return true
			}
		}
		if !resumed && b.count < len(b.buffers) {
			return false
		}
	}
	return true
}

// pass gives a packet to the receiver, and keeps it if that has not finished with it.
func (p *port) pass(now deadline.Time, packet Packet) {
	resume := p.receive(now, packet)
	switch {
	case resume == 0:
		packet = Packet{}
	case packet.Resume == 0:
		packet.Data = bytes.Clone(packet.Data) // the batch's buffer will be used again
	}
	p.unfinished, p.unfinished.Resume = packet, resume
}

// batch reads many packets in one system call. Only the pages that packets touch become resident.
type batch struct {
	next, count int // the packets from next to count are still to be passed on
	buffers     [][maxPacketSize]byte
	vectors     [batchSize]unix.Iovec
	headers     [batchSize]mmsghdr
	senders     [batchSize]unix.RawSockaddrLinklayer
}

type mmsghdr struct {
	header unix.Msghdr
	length uint32
}

func newBatch(size int) *batch {
	b := &batch{buffers: make([][maxPacketSize]byte, size)}
	for i := range size {
		b.vectors[i].Base = &b.buffers[i][0]
		b.vectors[i].SetLen(maxPacketSize)
		b.headers[i].header.Iov = &b.vectors[i]
		b.headers[i].header.SetIovlen(1)
		b.headers[i].header.Name = (*byte)(unsafe.Pointer(&b.senders[i]))
		b.headers[i].header.Namelen = unix.SizeofSockaddrLinklayer
	}
	return b
}

// read returns how many packets it got. A packet socket's only errors are that
// it is empty, and that its link went down, which netlink tells as well.
func (b *batch) read(fd int) int {
	// It never blocks, and an ordinary call would wake the runtime's monitor thread.
	count, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG,
		uintptr(fd), uintptr(unsafe.Pointer(&b.headers[0])), uintptr(len(b.buffers)), 0, 0, 0) // x/sys has no recvmmsg.
	if errno != 0 {
		count = 0
	}
	for i := range count {
		b.headers[i].header.Namelen = unix.SizeofSockaddrLinklayer // the kernel has put the address's length there
	}
	b.next, b.count = 0, int(count)
	return b.count
}

func (b *batch) packet(i int) Packet {
	packet := Packet{Data: b.buffers[i][:b.headers[i].length]}
	if sender := &b.senders[i]; int(sender.Halen) == len(packet.From) {
		copy(packet.From[:], sender.Addr[:])
	}
	return packet
}
