package capture

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"

	"github.com/gopacket/gopacket/pcapgo"
)

// The pcapng blocks that bear on packets.
const (
	blockSection        = 0x0a0d0d0a
	blockInterface      = 1
	blockObsoletePacket = 2
	blockSimplePacket   = 3
	blockPacket         = 6
)

const (
	minBlockSize = 12 // its type, and its length twice
	maxBlockSize = 4 * maxFrameSize
	// maxDescriptions bounds the interface blocks of a section, which pcapgo keeps, in octets.
	maxDescriptions = maxBlockSize
	maxNameLength   = 64
)

var errOverrun = errors.New("a block's contents are longer than the block")

// pcapng reads a file through pcapgo, and names its interfaces.
type pcapng struct {
	blocks *blockFilter
	file   *pcapgo.NgReader
	names  []string // of this section's interfaces
	taken  map[string]bool
}

func openPcapng(input *bufio.Reader) (func() (record, error), error) {
	p := &pcapng{blocks: &blockFilter{input: input}, taken: map[string]bool{}}
	var err error
	p.file, err = pcapgo.NewNgReader(p.blocks, pcapgo.NgReaderOptions{
		WantMixedLinkType: true,
		SectionEndCallback: func([]pcapgo.NgInterface, pcapgo.NgSectionInfo) {
			p.names = nil
			clear(p.taken)
		},
	})
	if err != nil {
		return nil, describe(err, "in its header")
	}
	return p.read, nil
}

func (p *pcapng) read() (record, error) {
	p.blocks.paused = false
	data, info, err := p.file.ZeroCopyReadPacketData()
	if errors.Is(err, io.EOF) && p.blocks.err != nil {
		err = p.blocks.err // pcapgo takes any end before a block for a clean one
	}
	if err != nil {
		return record{}, err
	}
	device, err := p.file.Interface(info.InterfaceIndex)
	if err != nil {
		return record{}, err
	}
	for len(p.names) <= info.InterfaceIndex {
		p.nameNextInterface()
	}
	return record{info, data, device.LinkType, p.names[info.InterfaceIndex]}, nil
}

// nameNextInterface gives names that are safe to print, and distinct within a
// section. Files that were joined end to end thus continue each other's links.
func (p *pcapng) nameNextInterface() {
	id := len(p.names)
	device, _ := p.file.Interface(id) // a later one exists
	name := strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return '?'
		}
		return r
	}, strings.TrimRight(device.Name[:min(len(device.Name), maxNameLength)], "\x00"))
	if name == "" {
		name = unnamed
	}
	for p.taken[name] {
		name = fmt.Sprintf("%s#%d", name, id)
	}
	p.names, p.taken[name] = append(p.names, name), true
}

// blockFilter stands between a file and pcapgo, which believes every length,
// and keeps every name record that it meets. The filter passes on only whole
// blocks that bear on packets, and pauses after each packet, so that a false
// length within a block cannot draw in the rest of the file.
type blockFilter struct {
	input  *bufio.Reader
	order  binary.ByteOrder
	block  []byte
	unread []byte // the end of block
	paused bool
	err    error // of the last attempt at a block

	descriptions int
}

func (f *blockFilter) Read(b []byte) (int, error) {
	for len(f.unread) == 0 {
		if f.paused {
			return 0, errOverrun
		}
		if f.err = f.nextBlock(); f.err != nil {
			return 0, f.err
		}
	}
	n := copy(b, f.unread)
	f.unread = f.unread[n:]
	return n, nil
}

func (f *blockFilter) nextBlock() error {
	header, err := f.input.Peek(minBlockSize)
	if len(header) == 0 {
		return err
	} else if err != nil {
		return unexpected(err)
	}
	if binary.BigEndian.Uint32(header) == blockSection { // the same in either order
		f.order, f.descriptions = binary.LittleEndian, 0
		if string(header[8:]) == "\x1a\x2b\x3c\x4d" {
			f.order = binary.BigEndian
		}
	}
	kind, size := f.order.Uint32(header), int64(f.order.Uint32(header[4:]))
	if size < minBlockSize || size%4 != 0 {
		return fmt.Errorf("a block claims %d octets, which no block can have", size)
	}
	switch kind {
	case blockSection, blockInterface, blockPacket, blockSimplePacket, blockObsoletePacket:
		return f.load(kind, size)
	default:
		_, err := io.CopyN(io.Discard, f.input, size)
		return unexpected(err)
	}
}

func (f *blockFilter) load(kind uint32, size int64) error {
	if size > maxBlockSize {
		return fmt.Errorf("a block claims %d octets, but at most %d are supported", size, maxBlockSize)
	}
	if kind == blockInterface {
		if f.descriptions += int(size); f.descriptions > maxDescriptions {
			return fmt.Errorf("it describes too many interfaces: more than %d octets of them", maxDescriptions)
		}
	}
	f.block = slices.Grow(f.block[:0], int(size))[:size]
	if _, err := io.ReadFull(f.input, f.block); err != nil {
		return unexpected(err)
	}
	if again := f.order.Uint32(f.block[size-4:]); int64(again) != size {
		return fmt.Errorf("a block claims %d octets at its start, but %d at its end", size, again)
	}
	f.unread, f.paused = f.block, kind != blockSection && kind != blockInterface
	return nil
}

// unexpected is for reads within a block, where the file must not end.
func unexpected(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}
