package capture

import (
	"encoding/binary"
	"fmt"
	"io"
	"slices"
	"time"
)

// pcap reads the classic format, whose header is followed by a header and data for each frame.
type pcap struct {
	input    io.Reader
	order    binary.ByteOrder
	unit     time.Duration // of a time stamp's fraction
	linkType LinkType
	data     []byte
}

func openPcap(input io.Reader) (func() (record, error), error) {
	var header [24]byte
	if _, err := io.ReadFull(input, header[:]); err != nil {
		return nil, describe(err, "in its header")
	}
	p := &pcap{input: input, order: binary.LittleEndian, unit: time.Microsecond}
	if header[0] == 0xa1 {
		p.order = binary.BigEndian
	}
	if p.order.Uint32(header[:]) == 0xa1b23c4d {
		p.unit = time.Nanosecond
	}
	p.linkType = LinkType(p.order.Uint32(header[20:])) // the upper bits are flags
	if linkLayer(p.linkType) == nil {
		return nil, unknownLinkType(p.linkType).Err()
	}
	return p.read, nil
}

func (p *pcap) read() (record, error) {
	var header [16]byte
	if _, err := io.ReadFull(p.input, header[:]); err != nil {
		return record{}, err
	}
	size := p.order.Uint32(header[8:])
	if size > maxFrameSize {
		return record{}, fmt.Errorf("a frame claims %d octets, but at most %d are possible", size, maxFrameSize)
	}
	p.data = slices.Grow(p.data[:0], int(size))[:size]
	if _, err := io.ReadFull(p.input, p.data); err != nil {
		return record{}, unexpected(err)
	}
	return record{
		time: time.Unix(int64(p.order.Uint32(header[:])), int64(p.order.Uint32(header[4:]))*int64(p.unit)),
		data: p.data, length: p.order.Uint32(header[12:]), linkType: p.linkType, device: unnamed,
	}, nil
}
