// Package probe watches the packets of one group arrive and leave, on every
// interface of the namespace. It reads their IPv6 headers and nothing more.
package probe

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// MaxSources is how many sources a probe tells apart.
const MaxSources = 64

// These bound the work under a flood. The kernel drops what is not read.
const (
	readInterval = 10 * time.Millisecond
	readsAtOnce  = 256
	// After this many packets in one Watch, a source is filtered out, so that it cannot hide a quiet one.
	readsPerSource = 512
	// mutesAtMost keeps the filter within the memory that old kernels allow a socket.
	mutesAtMost = 16
)

// Place is where packets were seen.
type Place struct {
	Ifindex int
	// VLAN is the tag that they carried there, or 0. A tagged packet belongs to another interface.
	VLAN     int
	Outgoing bool
}

// Tally describes the packets of one source at one place.
type Tally struct {
	Packets  int
	Expiring int         // those with a hop limit below 2, which no router sends on
	HopLimit int         // the highest
	Sizes    map[int]int // the number of packets of each size, IPv6 header included
	Last     time.Time
}

// Traffic is what was seen of one source.
type Traffic map[Place]*Tally

// Probe is an open packet socket, and what it has seen. It belongs to one goroutine.
type Probe struct {
	Sources map[netip.Addr]Traffic
	// TooManySources says that there were more than MaxSources.
	TooManySources bool

	fd            int
	group, source netip.Addr
	reads         map[netip.Addr]int // in this Watch
	muted         []netip.Addr
	finishing     bool
}

// Open starts to watch a group. A zero source stands for any.
func Open(group, source netip.Addr) (*Probe, error) {
	// With protocol 0 the socket hears nothing until it is bound, by when it has its filter.
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	p := &Probe{Sources: map[netip.Addr]Traffic{}, fd: fd, group: group, source: source}
	if err = errors.Join(p.mute(nil), unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1)); err == nil {
		// Only a socket for all protocols sees what leaves.
		all := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
		err = unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: all})
	}
	if err != nil {
		p.Close()
		return nil, fmt.Errorf("set up a packet socket: %w", err)
	}
	return p, nil
}

// Close closes the socket. What was seen stays.
func (p *Probe) Close() { _ = unix.Close(p.fd) }

// Watch adds the packets of a period to Sources.
func (p *Probe) Watch(ctx context.Context, period time.Duration) error {
	p.reads = map[netip.Addr]int{}
	if len(p.muted) > 0 {
		if err := p.mute(nil); err != nil {
			return err
		}
	}
	for end := time.Now().Add(period); time.Now().Before(end); {
		time.Sleep(readInterval)
		if err := errors.Join(ctx.Err(), p.read()); err != nil {
			return err
		}
	}
	return nil
}

// Finish is a last Watch that counts only what leaves. Without it, a packet that
// arrived at the very end would seem not to have been sent on.
func (p *Probe) Finish(ctx context.Context, period time.Duration) error {
	p.finishing = true
	return p.Watch(ctx, period)
}

func (p *Probe) mute(sources []netip.Addr) error {
	p.muted = sources
	return attachFilter(p.fd, streamFilter(p.group, p.source, sources))
}

func (p *Probe) read() error {
	var header [headerSize]byte
	var control [64]byte
	for range readsAtOnce {
		n, controlSize, _, from, err := unix.Recvmsg(p.fd, header[:], control[:], 0)
		if errors.Is(err, unix.EAGAIN) {
			return nil
		} else if err != nil {
			return os.NewSyscallError("read a packet socket", err)
		}
		link, ok := from.(*unix.SockaddrLinklayer)
		if !ok || n < headerSize {
			continue
		}
		source := netip.AddrFrom16([16]byte(header[sourceOffset:]))
		place := Place{Ifindex: link.Ifindex, VLAN: vlanOf(control[:controlSize]), Outgoing: link.Pkttype == unix.PACKET_OUTGOING}
		if !p.finishing || place.Outgoing && p.Sources[source] != nil {
			p.count(source, place, &header)
		}
		if p.reads[source]++; p.reads[source] == readsPerSource && len(p.muted) < mutesAtMost {
			if err := p.mute(append(p.muted, source)); err != nil {
				return err
			}
		}
	}
	return nil
}

func (p *Probe) count(source netip.Addr, place Place, header *[headerSize]byte) {
	if p.Sources[source] == nil {
		if len(p.Sources) == MaxSources {
			p.TooManySources = true
			return
		}
		p.Sources[source] = Traffic{}
	}
	tally := p.Sources[source][place]
	if tally == nil {
		tally = &Tally{Sizes: map[int]int{}}
		p.Sources[source][place] = tally
	}
	hopLimit := int(header[hopLimitOffset])
	if hopLimit < 2 {
		tally.Expiring++
	}
	tally.Packets++
	tally.HopLimit, tally.Last = max(tally.HopLimit, hopLimit), time.Now()
	tally.Sizes[headerSize+int(binary.BigEndian.Uint16(header[lengthOffset:]))]++
}

// vlanOf reads the VLAN id from a control message that holds a struct tpacket_auxdata.
func vlanOf(control []byte) int {
	const tagOffset, idMask = 16, 0x0fff
	data := control[min(unix.CmsgLen(0), len(control)):]
	if len(data) < tagOffset+2 || binary.NativeEndian.Uint32(data)&unix.TP_STATUS_VLAN_VALID == 0 {
		return 0
	}
	return int(binary.NativeEndian.Uint16(data[tagOffset:]) & idMask)
}
