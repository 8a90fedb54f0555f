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
// link-layer header, if the link has one, and the checksum. It also loops each
// query back to its own listener, whose answers keep this machine's groups
// alive in snooping switches.
type sender struct {
	fd     int
	buffer []byte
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
	var blockAll unix.ICMPv6Filter
	for i := range blockAll.Data {
		blockAll.Data[i] = ^uint32(0)
	}
	err = errors.Join(
		unix.SetsockoptICMPv6Filter(fd, unix.IPPROTO_ICMPV6, unix.ICMPV6_FILTER, &blockAll),
		unix.SetsockoptString(fd, unix.IPPROTO_IPV6, unix.IPV6_HOPOPTS, string(mld.RouterAlertHeader())),
		setBuffer(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, sendBuffer),
	)
	if err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("set up the ICMPv6 socket: %w", err)
	}
	return &sender{fd: fd}, nil
}

// send never blocks: a full buffer is an error.
func (s *sender) send(ifindex int, source netip.Addr, message *mld.Message) error {
	s.buffer = message.Append(s.buffer[:0])
	control := ipv6.ControlMessage{HopLimit: 1, Src: source.AsSlice(), IfIndex: ifindex}
	target := &unix.SockaddrInet6{Addr: message.Target().As16(), ZoneId: uint32(ifindex)}
	return unix.Sendmsg(s.fd, s.buffer, control.Marshal(), target, 0)
}
