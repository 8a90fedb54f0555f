// Package capture reads the IPv6 packets of a pcap or pcapng file, and says on
// which link each was seen. It holds one frame at a time.
//
// It does without gopacket, whose protocol tables would add 7 MiB to every running agent.
package capture

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"time"
)

// maxFrameSize is libpcap's largest snap length.
const maxFrameSize = 262144

// unnamed stands for the interface of a file that does not name it.
const unnamed = "capture"

// The ways in which a file can be unfit. Errors wrap them.
var (
	ErrEmpty      = errors.New("the file is empty")
	ErrNotCapture = errors.New("not a pcap or pcapng file")
	ErrCutOff     = errors.New("the file is cut off")
)

// Content says what a frame holds.
type Content uint8

// The contents.
const (
	OtherProtocol Content = iota
	IPv6
	PartialHeader   // the frame ends within its link-layer headers
	UnknownLinkType // the frame's link layer is not supported
)

// Frame is one packet of a capture.
type Frame struct {
	Number   int       // from 1, as Wireshark counts
	Time     time.Time // zero if the file states none
	Clipped  bool      // the snap length cut off its end
	LinkType LinkType
	Content  Content

	// IPv6 only.
	Link   Link
	Packet []byte // from the IPv6 header on; valid until the next frame is read
}

// A record is a frame as its file holds it.
type record struct {
	time     time.Time
	length   uint32 // on the wire
	data     []byte
	linkType LinkType
	device   string
}

// Reader reads the frames of a capture.
type Reader struct {
	read   func() (record, error)
	frames int
}

// NewReader tells the format from the first octets, and unpacks gzip.
func NewReader(input io.Reader) (*Reader, error) {
	buffered := bufio.NewReader(input)
	magic, err := buffered.Peek(4)
	if bytes.HasPrefix(magic, []byte("\x1f\x8b")) {
		var unpacked io.Reader
		if unpacked, err = gzip.NewReader(buffered); err != nil {
			return nil, describe(err, "in its gzip header")
		}
		buffered = bufio.NewReader(unpacked)
		magic, err = buffered.Peek(4)
	}
	r := &Reader{}
	switch string(magic) {
	case "\xd4\xc3\xb2\xa1", "\xa1\xb2\xc3\xd4", "\x4d\x3c\xb2\xa1", "\xa1\xb2\x3c\x4d":
		r.read, err = openPcap(buffered)
	case "\n\r\r\n":
		r.read, err = openPcapng(buffered)
	default:
		err = notCapture(magic, err)
	}
	if err != nil {
		return nil, err
	}
	return r, nil
}

func notCapture(magic []byte, readErr error) error {
	switch {
	case readErr != nil && !errors.Is(readErr, io.EOF):
		return describe(readErr, "at its start")
	case len(magic) == 0:
		return ErrEmpty
	case bytes.Equal(magic, []byte("\x28\xb5\x2f\xfd")), bytes.Equal(magic, []byte("\xfd7zX")), bytes.HasPrefix(magic, []byte("BZh")):
		return fmt.Errorf("%w: it is compressed, but not with gzip, so unpack it first", ErrNotCapture)
	default:
		return fmt.Errorf("%w: it starts with %q; write one with tcpdump -w", ErrNotCapture, magic)
	}
}

// Next returns the next frame, or io.EOF after the last. Any error ends the capture.
func (r *Reader) Next() (Frame, error) {
	raw, err := r.read()
	switch {
	case errors.Is(err, io.EOF):
		return Frame{}, io.EOF
	case err != nil && r.frames == 0:
		return Frame{}, describe(err, "before its first frame")
	case err != nil:
		return Frame{}, describe(err, fmt.Sprintf("after frame %d", r.frames))
	}
	r.frames++
	frame := Frame{
		Number: r.frames, Time: raw.time, Clipped: uint32(len(raw.data)) < raw.length,
		LinkType: raw.linkType, Content: UnknownLinkType, Link: Link{Device: raw.device},
	}
	if unwrap := linkLayers[raw.linkType]; unwrap != nil {
		frame.Packet, frame.Content = unwrap(raw.data, &frame.Link)
	}
	return frame, nil
}

func describe(err error, where string) error {
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("%w %s", ErrCutOff, where)
	}
	return fmt.Errorf("cannot read the file %s: %w", where, err)
}

func unexpected(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}
