package netlab

import (
	"bytes"
	"encoding/binary"
	"io"
	"maps"
	"net/netip"
	"slices"
	"sync"

	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

// Receiver records the numbered packets of one group. It is safe for concurrent use.
type Receiver struct {
	socket io.Closer
	done   chan struct{}

	mu       sync.Mutex
	arrivals map[netip.Addr]Arrivals
}

// Observe records the group's streams as they arrive on the wire, without joining. It shows what a
// router forwards, where a Listener shows only what the host's own filter lets through.
func (i *Interface) Observe(group netip.Addr) (*Receiver, error) {
	tap, err := i.Tap()
	if err != nil {
		return nil, err
	}
	const payloadOffset = ipv6.HeaderLen + 8
	return startReceiver(tap, func() (netip.Addr, []byte, error) {
		for {
			p, err := tap.Read()
			if err != nil {
				return netip.Addr{}, nil, err
			}
			if !p.Outgoing && len(p.Data) >= payloadOffset && p.Data[6] == unix.IPPROTO_UDP && p.Destination() == group {
				return p.Source(), p.Data[payloadOffset:], nil
			}
		}
	}), nil
}

func startReceiver(socket io.Closer, read func() (source netip.Addr, payload []byte, err error)) *Receiver {
	r := &Receiver{socket: socket, done: make(chan struct{}), arrivals: map[netip.Addr]Arrivals{}}
	go func() {
		defer close(r.done)
		for {
			source, payload, err := read()
			if err != nil {
				return
			}
			if number, ok := bytes.CutPrefix(payload, []byte(streamMark)); ok && len(number) == 4 {
				r.mu.Lock()
				r.arrivals[source] = append(r.arrivals[source], int(binary.BigEndian.Uint32(number)))
				r.mu.Unlock()
			}
		}
	}()
	return r
}

// From returns what has arrived from source so far.
func (r *Receiver) From(source netip.Addr) Arrivals {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.arrivals[source])
}

// Sources returns the sources heard so far, sorted.
func (r *Receiver) Sources() []netip.Addr {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.SortedFunc(maps.Keys(r.arrivals), netip.Addr.Compare)
}

// Close stops recording. It may be called more than once.
func (r *Receiver) Close() {
	_ = r.socket.Close()
	<-r.done
}

// Arrivals is the numbers of the packets received from one source, in order of arrival.
type Arrivals []int

// Since returns the arrivals numbered first or higher. With [Sender.Next] it picks what was sent
// after some moment.
func (a Arrivals) Since(first int) Arrivals {
	return slices.DeleteFunc(slices.Clone(a), func(n int) bool { return n < first })
}

// Gaps returns the numbers missing between the lowest and the highest that arrived.
func (a Arrivals) Gaps() []int {
	var gaps []int
	sorted := slices.Sorted(slices.Values(a))
	for i := 1; i < len(sorted); i++ {
		for n := sorted[i-1] + 1; n < sorted[i]; n++ {
			gaps = append(gaps, n)
		}
	}
	return gaps
}

// Duplicates returns a number for each extra copy of it that arrived.
func (a Arrivals) Duplicates() []int {
	var duplicates []int
	sorted := slices.Sorted(slices.Values(a))
	for i := 1; i < len(sorted); i++ {
		if sorted[i] == sorted[i-1] {
			duplicates = append(duplicates, sorted[i])
		}
	}
	return duplicates
}
