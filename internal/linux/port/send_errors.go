package port

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/mld-agent/mld-agent/internal/cause"
)

// TooBigError is Send's answer to a message that would have to be fragmented.
type TooBigError struct{ MTU int }

func (e TooBigError) Error() string { return fmt.Sprintf("the message exceeds the MTU of %d", e.MTU) }

// SendProblem gives the likely cause of an error from Send on the named link.
func SendProblem(name string, err error) cause.Problem {
	problem := func(code cause.Code, likely, cure string) cause.Problem {
		return cause.Problem{Cause: code, Detail: fmt.Sprintf("cannot send MLD (%v): %s", err, likely), Cure: cure}
	}
	errno, _ := errors.AsType[unix.Errno](err)
	if errors.As(err, new(TooBigError)) {
		errno = unix.EMSGSIZE
	}
	switch errno {
	case unix.ENOKEY:
		return problem(cause.InterfaceDown, "no WireGuard peer takes multicast",
			"add ff00::/8 and fe80::/64 to the AllowedIPs of one peer, at both ends")
	case unix.EDESTADDRREQ:
		return problem(cause.InterfaceDown, "the tunnel's peer has no known endpoint",
			"set the peer's Endpoint, or have it connect first and keep the tunnel alive")
	case unix.EPERM, unix.EACCES:
		return problem(cause.Firewall, "the firewall drops it on its way out",
			"accept the ICMPv6 types 130, 131, 132 and 143 in the output chain")
	case unix.ENETUNREACH, unix.EHOSTUNREACH:
		return problem(cause.InterfaceDown, "the link has no route for multicast",
			"ip -6 route add multicast ff00::/8 dev "+name+" table local")
	case unix.EINVAL, unix.EADDRNOTAVAIL:
		return problem(cause.InterfaceDown, "the link-local address is gone, or a blackhole route covers multicast",
			"check ip -6 address show dev "+name+" and ip -6 route show table all")
	case unix.ENETDOWN, unix.ENODEV, unix.ENXIO:
		return problem(cause.InterfaceDown, "the link has gone down", "ip link set "+name+" up")
	case unix.EAGAIN, unix.ENOBUFS, unix.ENOMEM:
		return problem(cause.InterfaceDown, "packets are queued faster than they leave",
			"look for a stalled queue with tc -s qdisc show dev "+name)
	case unix.EMSGSIZE:
		return problem(cause.TooBig, "the MTU is below the 1280 that IPv6 needs", "ip link set "+name+" mtu 1280")
	default:
		return problem(cause.InterfaceDown, "the link's driver refuses it", "look for errors in dmesg and ip -s link show "+name)
	}
}
