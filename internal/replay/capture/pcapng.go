package capture

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"math/bits"
	"slices"
	"strings"
	"time"
	"unicode"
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
	// maxDescriptions bounds the interface blocks of a section, which are kept, in octets.
	maxDescriptions = maxBlockSize
	maxNameLength   = 64
)

var errOverrun = errors.New("a block's contents are longer than the block")

// The options of an interface block that are read.
const (
	optionName       = 2
	optionResolution = 9
	optionOffset     = 14
)

// pcapng reads a file of blocks.
type pcapng struct {
	input *bufio.Reader
	order binary.ByteOrder
	block []byte

	// These are of the present section.
	interfaces   []pcapngInterface
	taken        map[string]bool
	descriptions int
}

type pcapngInterface struct {
	name           string
	linkType       LinkType
	snapLength     uint32
	ticksPerSecond uint64
	offset         int64 // in seconds
}

func openPcapng(input *bufio.Reader) (func() (record, error), error) {
	p := &pcapng{input: input}
	if _, _, err := p.nextBlock(); err != nil {
		return nil, describe(err, "in its header")
	}
	return p.read, nil
}

func (p *pcapng) read() (record, error) {
	for {
		kind, body, err := p.nextBlock()
		if err == nil && kind == blockInterface {
			err = p.addInterface(body)
		}
		switch {
		case err != nil:
			return record{}, err
		case kind == blockSimplePacket:
			return p.simplePacket(body)
		case kind == blockPacket || kind == blockObsoletePacket:
			return p.packet(kind, body)
		}
	}
}

// nextBlock returns no body for a block that does not bear on packets.
func (p *pcapng) nextBlock() (kind uint32, body []byte, err error) {
	header, err := p.input.Peek(minBlockSize)
	if len(header) == 0 {
		return 0, nil, err
	} else if err != nil {
		return 0, nil, unexpected(err)
	}
	if binary.BigEndian.Uint32(header) == blockSection { // the same in either order
		*p = pcapng{input: p.input, order: binary.LittleEndian, block: p.block, taken: map[string]bool{}}
		if string(header[8:]) == "\x1a\x2b\x3c\x4d" {
			p.order = binary.BigEndian
		} else if string(header[8:]) != "\x4d\x3c\x2b\x1a" {
			return 0, nil, errors.New("a section states no byte order")
		}
	}
	kind, size := p.order.Uint32(header), int64(p.order.Uint32(header[4:]))
	switch {
	case size < minBlockSize || size%4 != 0:
		return 0, nil, fmt.Errorf("a block claims %d octets, which no block can have", size)
	case !slices.Contains([]uint32{blockInterface, blockPacket, blockSimplePacket, blockObsoletePacket}, kind):
		_, err := io.CopyN(io.Discard, p.input, size)
		return kind, nil, unexpected(err)
	case size > maxBlockSize:
		return 0, nil, fmt.Errorf("a block claims %d octets, but at most %d are supported", size, maxBlockSize)
	}
	p.block = slices.Grow(p.block[:0], int(size))[:size]
	if _, err := io.ReadFull(p.input, p.block); err != nil {
		return 0, nil, unexpected(err)
	}
	if again := p.order.Uint32(p.block[size-4:]); int64(again) != size {
		return 0, nil, fmt.Errorf("a block claims %d octets at its start, but %d at its end", size, again)
	}
	return kind, p.block[8 : size-4], nil
}

func (p *pcapng) addInterface(body []byte) error {
	if len(body) < 8 {
		return errOverrun
	}
	if p.descriptions += len(body); p.descriptions > maxDescriptions {
		return fmt.Errorf("it describes too many interfaces: more than %d octets of them", maxDescriptions)
	}
	i := pcapngInterface{linkType: LinkType(p.order.Uint16(body)), snapLength: p.order.Uint32(body[4:]), ticksPerSecond: 1e6}
	for options := body[8:]; len(options) >= 4; {
		code, size := p.order.Uint16(options), int(p.order.Uint16(options[2:]))
		if 4+size > len(options) {
			return errOverrun
		}
		switch value := options[4 : 4+size]; {
		case code == optionName:
			i.name = string(value[:min(size, maxNameLength)])
		case code == optionOffset && size == 8:
			i.offset = int64(p.order.Uint64(value))
		case code == optionResolution && size == 1 && value[0] <= 18:
			i.ticksPerSecond = uint64(math.Pow10(int(value[0])))
		case code == optionResolution && size == 1 && value[0]&0xc0 == 0x80:
			i.ticksPerSecond = 1 << (value[0] & 0x3f)
		case code == optionResolution:
			return fmt.Errorf("an interface has the impossible time resolution %#x", value)
		}
		options = options[4+(size+3)&^3:]
	}
	i.name = p.claimName(i.name)
	p.interfaces = append(p.interfaces, i)
	return nil
}

// claimName gives names that are safe to print, and distinct within a section.
// Files that were joined end to end thus continue each other's links.
func (p *pcapng) claimName(stated string) string {
	name := strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return '?'
		}
		return r
	}, strings.TrimRight(stated, "\x00"))
	if name == "" {
		name = unnamed
	}
	for p.taken[name] {
		name = fmt.Sprintf("%s#%d", name, len(p.interfaces))
	}
	p.taken[name] = true
	return name
}

func (p *pcapng) interfaceOf(id uint32) (pcapngInterface, error) {
	if int64(id) >= int64(len(p.interfaces)) {
		return pcapngInterface{}, fmt.Errorf("a frame names interface %d, which is not described", id)
	}
	return p.interfaces[id], nil
}

func (p *pcapng) packet(kind uint32, body []byte) (record, error) {
	const headerSize = 20
	if len(body) < headerSize || int64(p.order.Uint32(body[12:])) > int64(len(body)-headerSize) {
		return record{}, errOverrun
	}
	id := p.order.Uint32(body)
	if kind == blockObsoletePacket {
		id = uint32(p.order.Uint16(body))
	}
	i, err := p.interfaceOf(id)
	if err != nil {
		return record{}, err
	}
	ticks := uint64(p.order.Uint32(body[4:]))<<32 | uint64(p.order.Uint32(body[8:]))
	high, low := bits.Mul64(ticks%i.ticksPerSecond, uint64(time.Second))
	nanoseconds, _ := bits.Div64(high, low, i.ticksPerSecond)
	return record{
		time: time.Unix(int64(ticks/i.ticksPerSecond)+i.offset, int64(nanoseconds)),
		data: body[headerSize:][:p.order.Uint32(body[12:])], length: p.order.Uint32(body[16:]), linkType: i.linkType, device: i.name,
	}, nil
}

// simplePacket has no time stamp, and belongs to the first interface.
func (p *pcapng) simplePacket(body []byte) (record, error) {
	i, err := p.interfaceOf(0)
	if err != nil || len(body) < 4 {
		return record{}, cmp.Or(err, errOverrun)
	}
	length := p.order.Uint32(body)
	size := min(length, cmp.Or(i.snapLength, length), uint32(len(body)-4))
	return record{data: body[4:][:size], length: length, linkType: i.linkType, device: i.name}, nil
}
