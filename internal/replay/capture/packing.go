package capture

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/zstd"
)

// maxZstdWindow bounds the decoder's memory. The zstd command has the same bound by default.
const maxZstdWindow = 128 << 20

// A packing is a way to compress a file.
type packing struct {
	name, magic string
	command     string // unpacks a file to standard output
}

var packings = [...]packing{
	{"gzip", "\x1f\x8b", "gzip -dc"},
	{"zstd", "\x28\xb5\x2f\xfd", "zstd -dc"},
	{"zstd", "\x50\x2a\x4d\x18", "zstd -dc"}, // pzstd starts with a skippable frame
	{"xz", "\xfd7zX", "xz -dc"},
	{"bzip2", "BZh", "bzip2 -dc"},
	{"lz4", "\x04\x22\x4d\x18", "lz4 -dc"},
	{"lz4", "\x02\x21\x4c\x18", "lz4 -dc"},
	{"zip", "PK\x03\x04", "unzip -p"},
	{"7-Zip", "7z\xbc\xaf", "7z x -so"},
}

func packingOf(magic []byte) *packing {
	for n := range packings {
		if bytes.HasPrefix(magic, []byte(packings[n].magic)) {
			return &packings[n]
		}
	}
	return nil
}

// unpack removes one layer of gzip or zstd, and passes other input through.
func unpack(input *bufio.Reader) (*bufio.Reader, error) {
	magic, err := input.Peek(4)
	var unpacked io.Reader
	switch packing := packingOf(magic); {
	case packing != nil && packing.name == "gzip":
		unpacked, err = gzip.NewReader(input)
	case err != nil:
		return nil, notCapture(magic, err)
	case packing != nil && packing.name == "zstd":
		// With a concurrency of one the decoder starts no goroutine, and needs no closing.
		unpacked, err = zstd.NewReader(input, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow))
	default:
		return input, nil
	}
	if err != nil {
		return nil, describe(err, "in its compression header")
	}
	return bufio.NewReader(unpacked), nil
}

// explainZstd adds a remedy to the decoder's refusal of a large window.
func explainZstd(err error) error {
	if errors.Is(err, zstd.ErrWindowSizeExceeded) || errors.Is(err, zstd.ErrDecoderSizeExceeded) {
		return fmt.Errorf("%w: it is damaged, or needs a zstd window over %d MiB; try zstd -dc --long=31 FILE | mld-agent replay -", err, maxZstdWindow>>20)
	}
	return err
}
