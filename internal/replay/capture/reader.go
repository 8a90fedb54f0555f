// Package capture reads the IPv6 packets of a pcap or pcapng file, and says on
// which link each was seen. It opens mirrors, tunnels and Wi-Fi on the way, and
// holds one frame at a time.
//
// It does without gopacket, whose protocol tables would add 7 MiB to every running agent.
package capture

import (
	"bufio"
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
	IPv4 // other than IGMP
	IGMP
	Repeat          // a Wi-Fi packet that was already seen, and is retried or relayed
	PartialHeader   // the frame ends within the headers around its packet
	Unopened        // the frame has an encapsulation that cannot be opened
	UnknownLinkType // the frame's link layer is not supported
)

// Frame is one packet of a capture. The packets of an aggregated Wi-Fi frame
// each come as a Frame, all with the same number.
type Frame struct {
	Number      int       // from 1, as Wireshark counts
	Time        time.Time // zero if the file states none
	Clipped     bool      // the snap length cut off its end
	CutByMirror bool      // the switch that mirrored it says that it cut off its end
	LinkType    LinkType
	Content     Content  // of the innermost packet
	Obstacle    Obstacle // set for Unopened and UnknownLinkType

	// IPv6 only.
	Link      Link
	Packet    []byte // from the IPv6 header on; valid until the next frame is read
	Tunnelled bool   // it came in a tunnel or from a mirror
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

	found []Frame // the packets of the last record
	given int     // how many of them Next has returned
	air   air
}

// NewReader tells the format from the first octets, and unpacks gzip and zstd.
func NewReader(input io.Reader) (*Reader, error) {
	buffered, err := unpack(bufio.NewReader(input))
	if err != nil {
		return nil, err
	}
	magic, err := buffered.Peek(4)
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
	switch packing := packingOf(magic); {
	case readErr != nil && !errors.Is(readErr, io.EOF):
		return describe(readErr, "at its start")
	case len(magic) == 0:
		return ErrEmpty
	case packing != nil:
		return fmt.Errorf("%w: it is packed with %s, so unpack it first: %s FILE | mld-agent replay -", ErrNotCapture, packing.name, packing.command)
	default:
		return fmt.Errorf("%w: it starts with %q; write one with tcpdump -w", ErrNotCapture, magic)
	}
}

// Next returns the next frame, or io.EOF after the last. Any error ends the capture.
func (r *Reader) Next() (Frame, error) {
	if r.given == len(r.found) {
		if err := r.openRecord(); err != nil {
			return Frame{}, err
		}
	}
	r.given++
	return r.found[r.given-1], nil
}

func (r *Reader) openRecord() error {
	raw, err := r.read()
	switch {
	case errors.Is(err, io.EOF):
		return io.EOF
	case err != nil && r.frames == 0:
		return describe(err, "before its first frame")
	case err != nil:
		return describe(err, fmt.Sprintf("after frame %d", r.frames))
	}
	r.frames++
	frame := Frame{
		Number: r.frames, Time: raw.time, Clipped: uint32(len(raw.data)) < raw.length,
		LinkType: raw.linkType, Link: Link{Device: raw.device},
	}
	r.found, r.given = r.found[:0], 0
	walk{Frame: frame, reader: r}.linkType(raw.linkType, raw.data)
	return nil
}

func describe(err error, where string) error {
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("%w %s", ErrCutOff, where)
	}
	return fmt.Errorf("cannot read the file %s: %w", where, explainZstd(err))
}

func unexpected(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}
