package port

import (
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/net/bpf"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
)

// localReports is a raw ICMPv6 socket for the reports that the kernel sends for
// this machine's programs, and loops back. The packet sockets could see them
// leave, but the kernel would then copy every forwarded packet for them too.
type localReports struct {
	fd            int
	icmp, control []byte
	packet        []byte
}

func openLocalReports() (*localReports, error) {
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.IPPROTO_ICMPV6)
	if err != nil {
		return nil, fmt.Errorf("open an ICMPv6 socket: %w", err)
	}
	err = errors.Join(
		passOnly(fd, mld.ICMPReportV1, mld.ICMPDone, mld.ICMPReportV2),
		attachFilter(fd, packetTypeFilter(unix.PACKET_LOOPBACK, unix.PACKET_LOOPBACK)),
		unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1),
		setBuffer(fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, receiveBuffer),
	)
	if err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("set up the socket for local joins: %w", err)
	}
	return &localReports{fd: fd, icmp: make([]byte, maxPacketSize), control: ipv6.NewControlMessage(ipv6.FlagInterface)}, nil
}

// packetTypeFilter passes the packets of either type.
func packetTypeFilter(a, b uint32) []bpf.Instruction {
	return []bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtType},
		bpf.JumpIf{Val: a, SkipTrue: 2},
		bpf.JumpIf{Val: b, SkipTrue: 1},
		reject,
		bpf.RetConstant{Val: maxPacketSize},
	}
}

// ExpectVRF says that some port is in a VRF, which makes a looped packet look like
// unicast from the wire. Other agents are spared that doubt.
func (s *Set) ExpectVRF() {
	_ = attachFilter(s.local.fd, packetTypeFilter(unix.PACKET_LOOPBACK, unix.PACKET_HOST)) // the old filter stays if memory is short
}

// readLocalReports passes reports on to their ports until its time is up.
func (s *Set) readLocalReports(now, until deadline.Time) (more bool) {
	l := s.local
	for ; now < until; now = s.loop.Now() {
		size, controlSize, _, from, err := unix.Recvmsg(l.fd, l.icmp, l.control, 0)
		if err != nil {
			return false // it is empty
		}
		var control ipv6.ControlMessage
		source, ok := from.(*unix.SockaddrInet6)
		if !ok || control.Parse(l.control[:controlSize]) != nil || s.ports[control.IfIndex] == nil {
			continue
		}
		destination, _ := netip.AddrFromSlice(control.Dst)
		l.packet = mld.AppendPacket(l.packet[:0], netip.AddrFrom16(source.Addr), destination, l.icmp[:size])
		s.ports[control.IfIndex].receive(now, Packet{Data: l.packet, Local: true})
	}
	return true
}
