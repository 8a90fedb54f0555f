package device

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
)

// Host is the running kernel's listener.
type Host struct{ onlyListener }

// Describe implements tester.Device.
func (Host) Describe() string { return "Linux host " + kernelVersion() }

// Open implements tester.Device.
func (Host) Open(_ context.Context, setup tester.Setup) (tester.Instance, error) {
	if setup.AlwaysDone {
		return nil, fmt.Errorf("%w: Linux cannot be set to always send Done", tester.ErrUnobservable)
	}
	r, err := newRig(tester.DeviceAddress, false)
	if err != nil {
		return nil, err
	}
	err = errors.Join(
		r.near0.ForceMLDVersion(setup.Version%2), // 0 follows the querier
		r.near0.Sysctl("mldv1_unsolicited_report_interval", strconv.FormatInt(setup.Timers.UnsolicitedV1.Milliseconds(), 10)),
		r.near0.Sysctl("mldv2_unsolicited_report_interval", strconv.FormatInt(setup.Timers.UnsolicitedV2.Milliseconds(), 10)))
	if err != nil {
		r.close()
		return nil, err
	}
	return &hostInstance{rig: r, timers: setup.Timers, sockets: map[membership]int{}}, nil
}

// A membership has a descriptor of its own, so that closing it leaves the one group.
type membership struct {
	socket int
	group  netip.Addr
}

type hostInstance struct {
	*rig
	onlyListener
	timers  tester.Timers
	sockets map[membership]int
}

// Start waits until the kernel has reported the groups of its own address. It has one
// retransmission timer for the link, so those reports would disturb the timing of a case's.
func (h *hostInstance) Start(ctx context.Context) error {
	return pause(ctx, h.timers.UnsolicitedV2*2+h.timers.Tolerance)
}

func (h *hostInstance) Listen(_ context.Context, socket int, group netip.Addr, filter tester.Filter) error {
	key := membership{socket, group}
	fd, joined := h.sockets[key]
	if !filter.Exclude && len(filter.Sources) == 0 {
		if delete(h.sockets, key); joined {
			return unix.Close(fd)
		}
		return nil
	}
	err := h.ns.Do(func() (err error) {
		if !joined {
			if fd, err = unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0); err != nil {
				return err
			}
			h.sockets[key] = fd
			if err := h.join(fd, group, filter); err != nil || filter.Exclude && len(filter.Sources) == 0 {
				return err
			}
		}
		return h.setFilter(fd, group, filter)
	})
	if errors.Is(err, unix.ENOBUFS) {
		return fmt.Errorf("%w: Linux takes no list of %d sources", tester.ErrUnobservable, len(filter.Sources))
	}
	return os.NewSyscallError("set a multicast filter", err)
}

// join joins the group, which must be done before a filter is set (RFC 3678 §5.2). The kernel
// reports a few ticks later, so the join and the filter appear as one change.
func (h *hostInstance) join(fd int, group netip.Addr, filter tester.Filter) error {
	if filter.Exclude {
		return unix.SetsockoptString(fd, unix.IPPROTO_IPV6, unix.MCAST_JOIN_GROUP, string(h.groupRequest(group)))
	}
	request := appendSockaddr(h.groupRequest(group), filter.Sources[0])
	return unix.SetsockoptString(fd, unix.IPPROTO_IPV6, unix.MCAST_JOIN_SOURCE_GROUP, string(request))
}

func (h *hostInstance) setFilter(fd int, group netip.Addr, filter tester.Filter) error {
	mode := uint32(unix.MCAST_INCLUDE)
	if filter.Exclude {
		mode = unix.MCAST_EXCLUDE
	}
	request := binary.NativeEndian.AppendUint32(h.groupRequest(group), mode)
	request = binary.NativeEndian.AppendUint32(request, uint32(len(filter.Sources)))
	for _, source := range filter.Sources {
		request = appendSockaddr(request, source)
	}
	return unix.SetsockoptString(fd, unix.IPPROTO_IPV6, unix.MCAST_MSFILTER, string(request))
}

// groupRequest is struct group_req, with which the other two requests begin.
func (h *hostInstance) groupRequest(group netip.Addr) []byte {
	request := make([]byte, unix.SizeofPtr) // the index, padded
	binary.NativeEndian.PutUint32(request, uint32(h.near0.Index))
	return appendSockaddr(request, group)
}

func appendSockaddr(b []byte, address netip.Addr) []byte {
	var storage [128]byte // struct sockaddr_storage
	binary.NativeEndian.PutUint16(storage[:], unix.AF_INET6)
	copy(storage[8:], address.AsSlice())
	return append(b, storage[:]...)
}

func (h *hostInstance) Close() {
	for _, fd := range h.sockets {
		_ = unix.Close(fd)
	}
	h.close()
}
