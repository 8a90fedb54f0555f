package capture

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/klauspost/compress/zstd"
)

const (
	macs    = "333300000016 020000000001 "
	packet  = " 60000000 0000 3b01"
	seconds = 1_700_000_000
)

var (
	little, big = binary.LittleEndian, binary.BigEndian
	plainFrame  = octets(macs + "86dd" + packet)
)

func octets(text string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

func fields(order binary.ByteOrder, values ...any) (b []byte) {
	for _, value := range values {
		if n, ok := value.(int); ok {
			value = uint32(n)
		}
		var err error
		if b, err = binary.Append(b, order, value); err != nil {
			panic(err)
		}
	}
	return b
}

// pcapFile stamps each frame with 500 of the magic number's units past the second.
func pcapFile(order binary.ByteOrder, magic uint32, linkType LinkType, frames ...[]byte) []byte {
	b := fields(order, magic, uint16(2), uint16(4), 0, 0, uint32(0xffffffff), int(linkType))
	for _, frame := range frames {
		b = append(b, fields(order, seconds, 500, len(frame), len(frame), frame)...)
	}
	return b
}

func plainPcap(linkType LinkType, frames ...[]byte) []byte {
	return pcapFile(little, 0xa1b2c3d4, linkType, frames...)
}

func block(order binary.ByteOrder, kind int, values ...any) []byte {
	body := fields(order, values...)
	body = append(body, make([]byte, -len(body)&3)...)
	return fields(order, kind, len(body)+12, body, len(body)+12)
}

func section(order binary.ByteOrder) []byte {
	return block(order, blockSection, 0x1a2b3c4d, uint16(1), uint16(0), int64(-1))
}

func device(order binary.ByteOrder, linkType LinkType, name string) []byte {
	return block(order, blockInterface, uint16(linkType), uint16(0), 0, uint16(2), uint16(len(name)), []byte(name))
}

func packetBlock(order binary.ByteOrder, id int, frame []byte) []byte {
	const stamp = seconds*1_000_000 + 500
	return block(order, blockPacket, id, stamp>>32, stamp&0xffffffff, len(frame), len(frame), frame)
}

func pcapngFile(order binary.ByteOrder, blocks ...[]byte) []byte {
	return slices.Concat(section(order), device(order, Ethernet, "eth0"), slices.Concat(blocks...))
}

func gzipped(file []byte) []byte {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	if _, err := w.Write(file); err != nil || w.Close() != nil {
		panic("cannot compress")
	}
	return b.Bytes()
}

func zstdPacked(file []byte) []byte {
	w, err := zstd.NewWriter(nil)
	if err != nil {
		panic(err)
	}
	return w.EncodeAll(file, nil)
}

// readAll returns the frames before the end, or before an error.
func readAll(input io.Reader) (frames []Frame, err error) {
	r, err := NewReader(input)
	if err != nil {
		return nil, err
	}
	for {
		frame, err := r.Next()
		if errors.Is(err, io.EOF) {
			return frames, nil
		} else if err != nil {
			return frames, err
		}
		frame.Packet = bytes.Clone(frame.Packet)
		frames = append(frames, frame)
	}
}
