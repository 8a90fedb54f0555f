package netlab

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// StreamPort is the UDP port that every Stream is sent to.
const StreamPort = 5001

// A stream's payload is this mark, then the packet's number in 32 bits.
const streamMark = "netlab"

// Stream describes a bounded run of numbered UDP multicast packets.
type Stream struct {
	Group netip.Addr
	// Source need not be an address of the sending host.
	Source netip.Addr
	// Count packets are sent, numbered from First.
	First, Count int
	// Interval separates the packets. The default is 10 ms.
	Interval time.Duration
	// HopLimit is 64 by default.
	HopLimit int
	// Loop lets the sending host see its own packets, as it does for a program that sets no option.
	Loop bool
}

// Sender sends a Stream in the background.
type Sender struct {
	next   atomic.Int64
	cancel context.CancelFunc
	done   chan struct{}
	err    error
}

// Send starts sending stream out of the interface. It ends by itself after stream.Count packets.
func (i *Interface) Send(stream Stream) (*Sender, error) {
	if stream.Count <= 0 || stream.Interval < 0 || !stream.Group.IsMulticast() || !stream.Source.Is6() {
		return nil, fmt.Errorf("%s: stream %+v needs a group, a source, a positive count and no negative interval", i.Name, stream)
	}
	loop := 0
	if stream.Loop {
		loop = 1
	}
	file, err := i.Namespace.socket(unix.AF_INET6, unix.SOCK_DGRAM, func(fd int) error {
		return errors.Join(
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, i.Index),
			unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_FREEBIND, 1),
			unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_HOPS, cmp.Or(stream.HopLimit, 64)),
			unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_LOOP, loop),
			unix.Bind(fd, &unix.SockaddrInet6{Addr: stream.Source.As16()}),
		)
	})
	if err != nil {
		return nil, i.wrap("send from "+stream.Source.String(), err)
	}
	conn, err := udpConn(file)
	if err != nil {
		return nil, i.wrap("send from "+stream.Source.String(), err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	s := &Sender{cancel: cancel, done: make(chan struct{})}
	s.next.Store(int64(stream.First))
	go func() {
		defer close(s.done)
		defer conn.Close()
		defer cancel()
		s.err = i.wrap("send to "+stream.Group.String(), s.run(ctx, conn, stream))
	}()
	return s, nil
}

func (s *Sender) run(ctx context.Context, conn *net.UDPConn, stream Stream) error {
	tick := time.NewTicker(cmp.Or(stream.Interval, 10*time.Millisecond))
	defer tick.Stop()
	for n := range stream.Count {
		if n > 0 {
			select {
			case <-ctx.Done():
				return nil
			case <-tick.C:
			}
		}
		payload := binary.BigEndian.AppendUint32([]byte(streamMark), uint32(stream.First+n))
		s.next.Add(1)
		if _, err := conn.WriteToUDPAddrPort(payload, netip.AddrPortFrom(stream.Group, StreamPort)); err != nil {
			return err
		}
	}
	return nil
}

// Next returns the lowest number that has not been sent yet.
func (s *Sender) Next() int { return int(s.next.Load()) }

// Wait waits for the stream to end, and returns the error that cut it short, if any.
func (s *Sender) Wait() error {
	<-s.done
	return s.err
}

// Stop ends the stream early, and returns what Wait does.
func (s *Sender) Stop() error {
	s.cancel()
	return s.Wait()
}
