package capture

import (
	"bytes"
	"reflect"
	"slices"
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
	f.Add(zstdPacked(plainPcap(Ethernet, joinFrame, joinFrame)), uint16(40))

	f.Fuzz(func(t *testing.T, file []byte, cut uint16) {
		frames, err := readAll(bytes.NewReader(file))
		last := 0
		for n, frame := range frames {
			name, step := frame.Link.String(), frame.Number-last
			if last = frame.Number; last == 0 || step < 0 || step > 1 || len(frame.Packet) > maxBlockSize || frame.Content != IPv6 && frame.Packet != nil {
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

// FuzzFrame spends its effort on the headers within a frame, and not on the file around it.
func FuzzFrame(f *testing.F) {
	for _, c := range wrappedJoins {
		f.Add(uint16(c.linkType), c.frame)
	}
	for _, c := range obstacleCases {
		f.Add(uint16(c.linkType), c.frame)
	}

	f.Fuzz(func(t *testing.T, linkType uint16, data []byte) {
		var r Reader
		walk{reader: &r}.linkType(LinkType(linkType), slices.Clip(data))
		if len(r.found) == 0 || len(r.found) > 1+len(data)/ethernetSize {
			t.Fatalf("%d octets give %d packets", len(data), len(r.found))
		}
		for _, frame := range r.found {
			blocked := frame.Content == Unopened || frame.Content == UnknownLinkType
			if blocked != (frame.Obstacle != Obstacle{}) || !bytes.Contains(data, frame.Packet) {
				t.Fatalf("got %+v", frame)
			}
		}
	})
}
