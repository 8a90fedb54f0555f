package mroute

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"os"
	"structs"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The kernel's interface, from <linux/mroute6.h>.
const (
	mrt6Init   = 200
	mrt6Done   = 201
	mrt6AddMIF = 202
	mrt6DelMIF = 203
	mrt6AddMFC = 204
	mrt6DelMFC = 205
	mrt6PIM    = 208
	mrt6Table  = 209
	mrt6Flush  = 212

	flushEntries = 1 | 2 // the owner's, and the static ones of other sockets
	flushMIFs    = 4 | 8

	siocGetSGCount = unix.SIOCPROTOPRIVATE + 1

	upcallSize     = 40 // struct mrt6msg
	upcallNoCache  = 1
	upcallWrongMIF = 2

	maxSlots   = 32             // MAXMIFS
	maxIfindex = math.MaxUint16 // the width of mif6c_pifi
)

// upcallBuffer holds some 10,000 upcalls. While the socket is full the kernel
// drops the packets of new streams, and asks again with a later one.
const upcallBuffer = 4 << 20

type mif6ctl struct {
	_         structs.HostLayout
	slot      uint16
	_         uint8 // flags
	threshold uint8
	ifindex   uint16
	_         uint32 // rate limit
}

type mf6cctl struct {
	_             structs.HostLayout
	source, group unix.RawSockaddrInet6
	parent        uint16
	outputs       [8]uint32
}

type sgRequest struct {
	_                              structs.HostLayout
	source, group                  unix.RawSockaddrInet6
	packets, bytes, wrongInterface uint
}

// mrt6Socket is the socket that owns the table. It implements forwardingCache.
type mrt6Socket struct {
	fd int
}

func openMRT6(table uint32) (*mrt6Socket, error) {
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.IPPROTO_ICMPV6)
	if err != nil {
		return nil, os.NewSyscallError("open a raw ICMPv6 socket", err)
	}
	s := &mrt6Socket{fd: fd}
	if err := s.takeOver(table); err != nil {
		return nil, errors.Join(err, closeFD(&s.fd))
	}
	return s, nil
}

func (s *mrt6Socket) takeOver(table uint32) error {
	// Upcalls bypass this filter, so they alone get through.
	var blockAll unix.ICMPv6Filter
	for i := range blockAll.Data {
		blockAll.Data[i] = math.MaxUint32
	}
	if err := unix.SetsockoptICMPv6Filter(s.fd, unix.IPPROTO_ICMPV6, unix.ICMPV6_FILTER, &blockAll); err != nil {
		return os.NewSyscallError("ICMPV6_FILTER", err)
	}
	// Only the initial user namespace may go past net.core.rmem_max.
	if unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, upcallBuffer) != nil {
		if err := unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_RCVBUF, upcallBuffer); err != nil {
			return os.NewSyscallError("SO_RCVBUF", err)
		}
	}
	if table != DefaultTable {
		switch err := setOption(s.fd, mrt6Table, table); {
		case errors.Is(err, unix.ENOPROTOOPT):
			return fmt.Errorf("this kernel has no IPv6 multicast routing table %d: "+
				"boot one built with CONFIG_IPV6_MROUTE_MULTIPLE_TABLES, or leave --mrt6-table out", table)
		case errors.Is(err, unix.EINVAL):
			return fmt.Errorf("the kernel refuses %d as a multicast routing table: use a number below 100000000", table)
		case err != nil:
			return os.NewSyscallError("MRT6_TABLE", err)
		}
	}
	if err := setOption(s.fd, mrt6Init, int32(1)); err != nil {
		return os.NewSyscallError("MRT6_INIT", err)
	}
	return errors.Join(s.reportStrays(1), s.flush(flushEntries|flushMIFs))
}

// reportStrays turns the upcalls for packets on the wrong interface on or off.
// A kernel without CONFIG_IPV6_PIMSM_V2 has none, and Table.check makes up for that.
func (s *mrt6Socket) reportStrays(on int32) error {
	if err := setOption(s.fd, mrt6PIM, on); !errors.Is(err, unix.ENOPROTOOPT) {
		return os.NewSyscallError("MRT6_PIM", err)
	}
	return nil
}

func (s *mrt6Socket) flush(what int32) error {
	return os.NewSyscallError("MRT6_FLUSH", setOption(s.fd, mrt6Flush, what))
}

func (s *mrt6Socket) close() error {
	if s.fd < 0 {
		return nil
	}
	// Closing alone is not enough while a forked child still holds the descriptor.
	return errors.Join(
		s.flush(flushEntries|flushMIFs),
		s.reportStrays(0),
		os.NewSyscallError("MRT6_DONE", setOption(s.fd, mrt6Done, int32(1))),
		closeFD(&s.fd),
	)
}

func (s *mrt6Socket) addInterface(slot, ifindex int) error {
	err := setOption(s.fd, mrt6AddMIF, mif6ctl{slot: uint16(slot), threshold: 1, ifindex: uint16(ifindex)})
	switch {
	case errors.Is(err, unix.EADDRINUSE):
		return errSlotInUse
	case errors.Is(err, unix.EADDRNOTAVAIL):
		return errNoDevice
	}
	return os.NewSyscallError("MRT6_ADD_MIF", err)
}

func (s *mrt6Socket) removeInterface(slot int) error {
	err := setOption(s.fd, mrt6DelMIF, uint16(slot))
	if errors.Is(err, unix.EADDRNOTAVAIL) { // it went with its device
		return nil
	}
	return os.NewSyscallError("MRT6_DEL_MIF", err)
}

func (s *mrt6Socket) write(key Key, e entry) error {
	request := mf6cctl{source: sockaddr(key.Source), group: sockaddr(key.Group), parent: uint16(e.parent)}
	request.outputs[0] = uint32(e.outputs)
	if err := setOption(s.fd, mrt6AddMFC, request); err != nil {
		return fmt.Errorf("write forwarding entry %v: %w", key, err)
	}
	return nil
}

func (s *mrt6Socket) remove(key Key) error {
	err := setOption(s.fd, mrt6DelMFC, mf6cctl{source: sockaddr(key.Source), group: sockaddr(key.Group)})
	if err != nil && !errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("remove forwarding entry %v: %w", key, err)
	}
	return nil
}

func (s *mrt6Socket) counters(key Key) (counters, error) {
	request := sgRequest{source: sockaddr(key.Source), group: sockaddr(key.Group)}
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(s.fd), siocGetSGCount, uintptr(unsafe.Pointer(&request)))
	switch errno {
	case 0:
		return counters{uint64(request.packets), uint64(request.bytes), uint64(request.wrongInterface)}, nil
	case unix.EADDRNOTAVAIL:
		return counters{}, errNoEntry
	default:
		return counters{}, fmt.Errorf("read the counters of %v: %w", key, errno)
	}
}

func (s *mrt6Socket) nextUpcall() (upcall, error) {
	var message [upcallSize]byte
	n, err := unix.Read(s.fd, message[:])
	switch {
	case errors.Is(err, unix.EAGAIN):
		return upcall{}, errDrained
	case err != nil:
		return upcall{}, os.NewSyscallError("read an upcall", err)
	case n < upcallSize || message[0] != 0 || message[1] != upcallNoCache && message[1] != upcallWrongMIF:
		return upcall{}, errOtherMessage
	}
	return upcall{
		stray: message[1] == upcallWrongMIF,
		slot:  int(binary.NativeEndian.Uint16(message[2:])),
		key: Key{
			Source: netip.AddrFrom16([16]byte(message[8:])),
			Group:  netip.AddrFrom16([16]byte(message[24:])),
		},
	}, nil
}

func sockaddr(address netip.Addr) unix.RawSockaddrInet6 {
	return unix.RawSockaddrInet6{Family: unix.AF_INET6, Addr: address.As16()}
}

// setOption passes value, which is laid out as in C, to setsockopt.
func setOption[T any](fd, option int, value T) error {
	bytes := unsafe.String((*byte)(unsafe.Pointer(&value)), unsafe.Sizeof(value))
	return unix.SetsockoptString(fd, unix.IPPROTO_IPV6, option, bytes)
}
