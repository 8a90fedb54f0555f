package capture

import (
	"bytes"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"
	"unicode"
)

func FuzzReader(f *testing.F) {
	for _, c := range linkCases {
		frame := octets(c.header + packet)
		f.Add(plainPcap(c.linkType, frame, frame), uint16(70))
		f.Add(pcapngFile(big, device(big, c.linkType, "any"), packetBlock(big, 1, frame), block(big, 5, 0, 0, 0), packetBlock(big, 0, plainFrame)), uint16(150))
	}
	f.Add(gzipped(pcapngFile(little, block(little, blockSimplePacket, len(plainFrame), plainFrame), section(big))), uint16(40))

	f.Fuzz(func(t *testing.T, file []byte, cut uint16) {
		frames, err := readAll(bytes.NewReader(file))
		for n, frame := range frames {
			name := frame.Link.String()
			if frame.Number != n+1 || len(frame.Packet) > maxBlockSize || frame.Content != IPv6 && frame.Packet != nil {
				t.Fatalf("frame %d is %+v", n+1, frame)
			}
			if name == "" || strings.ContainsFunc(name, unicode.IsControl) {
				t.Fatalf("a link is named %q", name)
			}
		}
		// A pipe gives the same as a file.
		if piped, pipeErr := readAll(iotest.OneByteReader(bytes.NewReader(file))); !reflect.DeepEqual(piped, frames) || (err == nil) != (pipeErr == nil) {
			t.Fatalf("at once: %d frames, %v; by the octet: %d frames, %v", len(frames), err, len(piped), pipeErr)
		}
		// The start of a file gives the start of its frames.
		part, _ := readAll(bytes.NewReader(file[:min(int(cut), len(file))]))
		if len(part) > len(frames) || len(part) > 0 && !reflect.DeepEqual(part, frames[:len(part)]) {
			t.Fatalf("%d octets give %+v, but all give %+v", cut, part, frames)
		}
	})
}
