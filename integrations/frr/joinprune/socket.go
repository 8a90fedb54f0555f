package joinprune

import (
	"errors"
	"fmt"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"
)

var (
	allPIMRouters = netip.MustParseAddr("ff02::d")
	// neighborAddress is the lowest link-local address, and belongs to no node. It loses the DR
	// election even on a link that elects by address alone.
	neighborAddress = netip.MustParseAddr("fe80::")
)

// socket delivers PIM messages to this machine's own end of one link, and never to the wire.
type socket struct{ fd int }

// openSocket opens a socket on the interface with the given index.
func openSocket(index int) (*socket, error) {
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_PIM)
	if errors.Is(err, os.ErrPermission) {
		return nil, fmt.Errorf("the join-prune method needs a raw socket: run as root or with CAP_NET_RAW: %w", err)
	}
	if err != nil {
		return nil, fmt.Errorf("open a PIM socket: %w", err)
	}
	set := func(option, value int) error { return unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, option, value) }
	receiveNothing := unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}}
	err = errors.Join(
		unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &receiveNothing),
		set(unix.IPV6_CHECKSUM, checksumOffset),
		set(unix.IPV6_FREEBIND, 1),
		set(unix.IPV6_MULTICAST_IF, index),
		set(unix.IPV6_MULTICAST_LOOP, 1),
		set(unix.IPV6_MULTICAST_HOPS, 0),
		// Linux keeps a packet with hop limit 0 off the wire only if it also loops the packet back,
		// which needs a local member of the group. This socket joins, so that there is one even if
		// pim6d has just died.
		unix.SetsockoptIPv6Mreq(fd, unix.IPPROTO_IPV6, unix.IPV6_JOIN_GROUP,
			&unix.IPv6Mreq{Multiaddr: allPIMRouters.As16(), Interface: uint32(index)}),
		unix.Bind(fd, &unix.SockaddrInet6{Addr: neighborAddress.As16(), ZoneId: uint32(index)}),
	)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("set up a PIM socket: %w", err), unix.Close(fd))
	}
	return &socket{fd}, nil
}

func (s *socket) send(messages ...[]byte) error {
	for _, message := range messages {
		if err := unix.Sendto(s.fd, message, 0, &unix.SockaddrInet6{Addr: allPIMRouters.As16()}); err != nil {
			return fmt.Errorf("send a PIM message to pim6d: %w", err)
		}
	}
	return nil
}

func (s *socket) close() { _ = unix.Close(s.fd) }
