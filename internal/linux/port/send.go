package port

import (
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/mld-agent/mld-agent/internal/mld"
)

// sendBuffer is large so that packets stuck on one link leave room for the rest.
const sendBuffer = 8 << 20

// ErrNotPermitted means that the process may not open raw sockets.
var ErrNotPermitted = errors.New("not permitted to open raw sockets: run as root, or grant CAP_NET_RAW")

// sender is a raw ICMPv6 socket for all interfaces. The kernel adds the
// link-layer header, if the link has one, and the checksum.
type sender struct {
	loopsBack bool // the socket's IPV6_MULTICAST_LOOP
	fd        int
	buffer    []byte
}

func openSender() (*sender, error) {
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.IPPROTO_ICMPV6)
	switch {
	case errors.Is(err, unix.EPERM), errors.Is(err, unix.EACCES):
		return nil, ErrNotPermitted
	case errors.Is(err, unix.EAFNOSUPPORT):
		return nil, errors.New("this kernel has no IPv6: check for ipv6.disable=1 on its command line")
	case err != nil:
		return nil, fmt.Errorf("open an ICMPv6 socket: %w", err)
	}
	err = errors.Join(
		passOnly(fd),
		// Routers and switches drop fragments of MLD, so a message that is too big must fail.
		unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER, unix.IPV6_PMTUDISC_DO),
		unix.SetsockoptString(fd, unix.IPPROTO_IPV6, unix.IPV6_HOPOPTS, string(mld.RouterAlertHeader())),
		setBuffer(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, sendBuffer),
	)
	if err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("set up the ICMPv6 socket: %w", err)
	}
	return &sender{fd: fd, loopsBack: true}, nil
}

// passOnly has a raw ICMPv6 socket receive just the given types.
func passOnly(fd int, types ...int) error {
	var blocked unix.ICMPv6Filter
	for i := range blocked.Data {
		blocked.Data[i] = ^uint32(0)
	}
	for _, t := range types {
		blocked.Data[t/32] &^= 1 << (t % 32)
	}
	return unix.SetsockoptICMPv6Filter(fd, unix.IPPROTO_ICMPV6, unix.ICMPV6_FILTER, &blocked)
}

// send never blocks: a full buffer is an error.
func (s *sender) send(ifindex int, source netip.Addr, message *mld.Message) error {
	// The kernel's own listener must hear our queries, to keep this machine's groups
	// alive. Our reports must not loop back, or they would pass for the kernel's.
	if err := s.setLoopback(message.Type.IsQuery()); err != nil {
		return err
	}
	s.buffer = message.Append(s.buffer[:0])
	control := ipv6.ControlMessage{HopLimit: 1, Src: source.AsSlice(), IfIndex: ifindex}
	target := &unix.SockaddrInet6{Addr: message.Target().As16(), ZoneId: uint32(ifindex)}
	err := unix.Sendmsg(s.fd, s.buffer, control.Marshal(), target, 0)
	if errors.Is(err, unix.EMSGSIZE) {
		if mtu, err := PathMTU(ifindex, message.Target()); err == nil {
			return TooBigError{mtu}
		}
	}
	return err
}

func (s *sender) setLoopback(on bool) error {
	if on == s.loopsBack {
		return nil
	}
	value := 0
	if on {
		value = 1
	}
	if err := unix.SetsockoptInt(s.fd, unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_LOOP, value); err != nil {
		return err
	}
	s.loopsBack = on
	return nil
}

// PathMTU asks the kernel for the present size limit on packets to a group,
// whether the link, a Router Advertisement, a sysctl or a route has set it.
func PathMTU(ifindex int, group netip.Addr) (int, error) {
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(fd)
	if err := unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_IF, ifindex); err != nil {
		return 0, err
	}
	// Connecting a UDP socket looks up the route, and sends nothing.
	if err := unix.Connect(fd, &unix.SockaddrInet6{Addr: group.As16(), ZoneId: uint32(ifindex)}); err != nil {
		return 0, err
	}
	return unix.GetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MTU)
}
