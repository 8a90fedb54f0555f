package netlab

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"

	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

// Listener is a socket that has joined a group, so the kernel speaks MLD for it. Its Receiver holds
// what an application would get from a Sender.
type Listener struct {
	*Receiver
	conn  *ipv6.PacketConn
	ifc   *Interface
	group netip.Addr
}

// ForceMLDVersion makes the kernel's listener speak version 1 or 2; 0 follows the querier.
func (i *Interface) ForceMLDVersion(version int) error {
	return i.Sysctl("force_mld_version", strconv.Itoa(version))
}

// Join listens to group from any source but the excluded ones. The kernel joins first and then
// blocks each source, so routers may briefly see a shorter list.
func (i *Interface) Join(group netip.Addr, excluded ...netip.Addr) (*Listener, error) {
	return i.listen(group, func(l *Listener) error {
		if err := l.conn.JoinGroup(l.netInterface(), udpAddr(group)); err != nil {
			return i.wrap("join "+group.String(), err)
		}
		return l.Block(excluded...)
	})
}

// JoinSources listens to group from the given sources only.
func (i *Interface) JoinSources(group netip.Addr, sources ...netip.Addr) (*Listener, error) {
	if len(sources) == 0 {
		return nil, i.wrap("join "+group.String(), errors.New("no source given"))
	}
	return i.listen(group, func(l *Listener) error { return l.AddSources(sources...) })
}

func (i *Interface) listen(group netip.Addr, join func(*Listener) error) (*Listener, error) {
	conn, err := i.bindGroup(group)
	if err != nil {
		return nil, i.wrap("bind to "+group.String(), err)
	}
	buffer := make([]byte, maxPacket)
	l := &Listener{conn: ipv6.NewPacketConn(conn), ifc: i, group: group}
	l.Receiver = startReceiver(conn, func() (netip.Addr, []byte, error) {
		n, from, err := conn.ReadFromUDPAddrPort(buffer)
		if err != nil {
			return netip.Addr{}, nil, err
		}
		return from.Addr().WithZone(""), buffer[:n], nil
	})
	if err := join(l); err != nil {
		l.Leave()
		return nil, err
	}
	return l, nil
}

// bindGroup opens a socket that hears only group, and only on this interface. Package net would
// bind to the wildcard address instead.
func (i *Interface) bindGroup(group netip.Addr) (*net.UDPConn, error) {
	file, err := i.Namespace.socket(unix.AF_INET6, unix.SOCK_DGRAM, func(fd int) error {
		return errors.Join(
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1),
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, i.Index),
			unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_ALL, 0),
			unix.Bind(fd, &unix.SockaddrInet6{Addr: group.As16(), Port: StreamPort}),
		)
	})
	if err != nil {
		return nil, err
	}
	return udpConn(file)
}

// AddSources adds sources to a listener made by JoinSources.
func (l *Listener) AddSources(sources ...netip.Addr) error {
	return l.change("add source", l.conn.JoinSourceSpecificGroup, sources)
}

// RemoveSources undoes AddSources. Removing the last source leaves the group.
func (l *Listener) RemoveSources(sources ...netip.Addr) error {
	return l.change("remove source", l.conn.LeaveSourceSpecificGroup, sources)
}

// Block excludes sources from a listener made by Join.
func (l *Listener) Block(sources ...netip.Addr) error {
	return l.change("block source", l.conn.ExcludeSourceSpecificGroup, sources)
}

// Unblock undoes Block.
func (l *Listener) Unblock(sources ...netip.Addr) error {
	return l.change("unblock source", l.conn.IncludeSourceSpecificGroup, sources)
}

// Leave closes the socket, which leaves the group. What was received stays readable.
func (l *Listener) Leave() { l.Close() }

func (l *Listener) change(action string, set func(*net.Interface, net.Addr, net.Addr) error, sources []netip.Addr) error {
	for _, source := range sources {
		if err := set(l.netInterface(), udpAddr(l.group), udpAddr(source)); err != nil {
			return l.ifc.wrap(fmt.Sprintf("%s %s of %s", action, source, l.group), err)
		}
	}
	return nil
}

func (l *Listener) netInterface() *net.Interface { return &net.Interface{Index: l.ifc.Index} }

func udpAddr(address netip.Addr) *net.UDPAddr { return &net.UDPAddr{IP: address.AsSlice()} }

// udpConn turns file into a connection, and closes file.
func udpConn(file *os.File) (*net.UDPConn, error) {
	defer file.Close()
	conn, err := net.FilePacketConn(file)
	if err != nil {
		return nil, err
	}
	return conn.(*net.UDPConn), nil
}
