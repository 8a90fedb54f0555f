package netlab

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"net/netip"
	"os"
	"syscall"
	"time"

	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

// Packet is a captured IPv6 packet.
type Packet struct {
	// Data starts at the IPv6 header, and holds at least that.
	Data []byte
	// Time is when the kernel saw the packet.
	Time time.Time
	// Outgoing is set if the tapped interface sent the packet.
	Outgoing bool
	// Sender is the Ethernet source.
	Sender [6]byte
}

// Source returns the packet's source address.
func (p Packet) Source() netip.Addr { return netip.AddrFrom16([16]byte(p.Data[8:24])) }

// Destination returns the packet's destination address.
func (p Packet) Destination() netip.Addr { return netip.AddrFrom16([16]byte(p.Data[24:40])) }

// Tap captures and injects raw IPv6 packets on one interface. It sees both directions, except for
// what it injects itself. One goroutine at a time may call Read.
type Tap struct {
	ifc    *Interface
	file   *os.File
	conn   syscall.RawConn
	buffer []byte
}

// Tap starts capturing. Packets wait in the kernel until they are read.
func (i *Interface) Tap() (*Tap, error) {
	file, err := i.Namespace.socket(unix.AF_PACKET, unix.SOCK_DGRAM, func(fd int) error {
		allMulticast := &unix.PacketMreq{Ifindex: int32(i.Index), Type: unix.PACKET_MR_ALLMULTI}
		return errors.Join(
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1),
			unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, allMulticast),
			// Only a socket bound to all protocols sees outgoing packets.
			unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: i.Index, Protocol: networkOrder(unix.ETH_P_ALL)}),
		)
	})
	if err != nil {
		return nil, i.wrap("open tap", err)
	}
	conn, err := file.SyscallConn()
	if err != nil {
		return nil, i.wrap("open tap", errors.Join(err, file.Close()))
	}
	return &Tap{ifc: i, file: file, conn: conn, buffer: make([]byte, maxPacket)}, nil
}

// Read waits for the next packet. It outlasts a link flap, and fails after Close or the deadline.
func (t *Tap) Read() (Packet, error) {
	control := make([]byte, unix.CmsgSpace(16))
	for {
		var (
			n       int
			from    unix.Sockaddr
			recvErr error
		)
		err := t.conn.Read(func(fd uintptr) bool {
			n, _, _, from, recvErr = unix.Recvmsg(int(fd), t.buffer, control, 0)
			return !errors.Is(recvErr, unix.EAGAIN)
		})
		if errors.Is(recvErr, unix.ENETDOWN) {
			continue
		}
		if err = cmp.Or(err, recvErr); err != nil {
			return Packet{}, t.ifc.wrap("capture", err)
		}
		link, ok := from.(*unix.SockaddrLinklayer)
		if !ok || link.Protocol != networkOrder(unix.ETH_P_IPV6) || n < ipv6.HeaderLen {
			continue
		}
		stamp := control[unix.CmsgLen(0):]
		return Packet{
			Data:     bytes.Clone(t.buffer[:n]),
			Time:     time.Unix(int64(binary.NativeEndian.Uint64(stamp)), int64(binary.NativeEndian.Uint64(stamp[8:]))),
			Outgoing: link.Pkttype == unix.PACKET_OUTGOING,
			Sender:   [6]byte(link.Addr[:]),
		}, nil
	}
}

// SetReadDeadline makes Read fail with [os.ErrDeadlineExceeded] from the given time on.
func (t *Tap) SetReadDeadline(deadline time.Time) error { return t.file.SetReadDeadline(deadline) }

// Inject sends packet, which starts at the IPv6 header, exactly as given. A multicast destination
// gets its Ethernet address (RFC 2464 section 7); anything else is broadcast.
func (t *Tap) Inject(packet []byte) error { return t.InjectTo(Broadcast, packet) }

// Broadcast is the Ethernet address of all.
var Broadcast = [6]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

// InjectTo is Inject with the Ethernet address for a packet that is not multicast.
func (t *Tap) InjectTo(neighbor [6]byte, packet []byte) error {
	if len(packet) >= ipv6.HeaderLen && packet[24] == 0xff {
		neighbor = [6]byte{0x33, 0x33, packet[36], packet[37], packet[38], packet[39]}
	}
	to := &unix.SockaddrLinklayer{Ifindex: t.ifc.Index, Protocol: networkOrder(unix.ETH_P_IPV6), Halen: 6}
	copy(to.Addr[:], neighbor[:])
	var sendErr error
	err := t.conn.Write(func(fd uintptr) bool {
		sendErr = unix.Sendto(int(fd), packet, 0, to)
		return !errors.Is(sendErr, unix.EAGAIN)
	})
	return t.ifc.wrap("inject", cmp.Or(err, sendErr))
}

// Close stops capturing, and ends a Read in progress.
func (t *Tap) Close() error { return t.file.Close() }

func networkOrder(v uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, v))
}
