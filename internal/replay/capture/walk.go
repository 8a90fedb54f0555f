package capture

import (
	"bytes"
	"net/netip"
)

// maxDepth bounds the tunnels, Wi-Fi frames and other wrappers around a packet.
const maxDepth = 8

// A walk goes through the headers of a frame, from the outside in. Each method opens
// one kind of header, and either hands the rest on or ends the walk with a call of
// found. A walk is passed by value, so that the packets of one frame do not affect each other.
type walk struct {
	Frame
	reader   *Reader
	depth    int
	from, to netip.Addr   // of the last IP header
	radio    transmission // of the last Wi-Fi header
}

func (w *walk) found(content Content) {
	w.Content = content
	w.reader.found = append(w.reader.found, w.Frame)
}

func (w *walk) blocked(by Obstacle) {
	w.Obstacle = by
	w.found(Unopened)
}

// has reports whether b holds a header of a size, and otherwise ends the walk.
func (w *walk) has(b []byte, size int) bool {
	if len(b) < size {
		w.found(PartialHeader)
	}
	return len(b) >= size
}

// descend reports whether one more wrapper may be opened, and otherwise ends the walk.
func (w *walk) descend() bool {
	if w.depth++; w.depth > maxDepth {
		w.blocked(tooDeep)
	}
	return w.depth <= maxDepth
}

// enter descends to a link that the present one carries, and names it with a suffix.
func (w *walk) enter(suffix string) bool {
	w.Link = Link{Device: w.Link.String() + "." + suffix}
	return w.descend()
}

// other ends the walk at a protocol that is not opened. If MLD shows in its payload, the
// protocol is an encapsulation after all, and format and number name it.
func (w *walk) other(payload []byte, format string, number int) {
	if showsMLD(payload) {
		w.blocked(hiddenMLD(format, number))
	} else {
		w.found(OtherProtocol)
	}
}

// showsMLD looks anywhere in b for the headers that MLD is sent with (RFC 3810 §5).
func showsMLD(b []byte) bool {
	const (
		mark                  = "\x00\x01\xfe\x80" // Hop-by-Hop, a hop limit of one, and a link-local source
		markAt, destinationAt = 6, 24
	)
	for len(b) > ipv6Size {
		at := bytes.Index(b[markAt:], []byte(mark))
		if at < 0 {
			break
		}
		if p := b[at:]; len(p) > ipv6Size && p[0]>>4 == 6 && p[destinationAt] == 0xff && p[ipv6Size] == protocolICMPv6 {
			return true
		}
		b = b[at+1:]
	}
	return false
}
