package tester

import (
	"bytes"
	"errors"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
)

// maxFrames bounds what one case records, against a device that floods.
const maxFrames = 100_000

// Heard is an MLD message from the device.
type Heard struct {
	wire.Message
	At time.Time
}

// capture records link 0 in both directions.
type capture struct {
	tap     *netlab.Tap
	reading sync.WaitGroup

	mu     sync.Mutex
	err    error // why it has ended
	frames []netlab.Packet
	heard  []Heard
	mac    [6]byte         // the device's, once it has spoken
	data   map[uint32]bool // the numbers of the data packets that came out
}

func startCapture(link *netlab.Interface, device netip.Addr) (*capture, error) {
	tap, err := link.Tap()
	if err != nil {
		return nil, err
	}
	c := &capture{tap: tap, mac: netlab.Broadcast, data: map[uint32]bool{}}
	c.reading.Go(func() {
		packet, err := tap.Read()
		for ; err == nil; packet, err = tap.Read() {
			c.record(packet, device)
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		c.err = err
	})
	return c, nil
}

func (c *capture) record(packet netlab.Packet, device netip.Addr) {
	packet.Data = bytes.Clone(packet.Data)
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.frames) == maxFrames {
		c.err = errors.New("the link carried more packets than a capture holds")
		return
	}
	c.frames = append(c.frames, packet)
	if packet.Outgoing {
		return
	}
	// A message with a wrong source or length is kept, so that a case can fail the device for it.
	// Only messages from another node's link-local address are left out.
	if m, _ := wire.Read(packet.Data); m.Type != 0 && (m.Source == device || !m.Source.IsLinkLocalUnicast()) {
		c.heard, c.mac = append(c.heard, Heard{m, packet.Time}), packet.Sender
	} else if number, ok := wire.ReadData(packet.Data); ok {
		c.data[number] = true
	}
}

func (c *capture) inject(packet []byte) (time.Time, error) {
	at := time.Now()
	c.record(netlab.Packet{Data: packet, Time: at, Outgoing: true}, netip.Addr{})
	c.mu.Lock()
	mac := c.mac
	c.mu.Unlock()
	return at, c.tap.InjectTo(mac, packet)
}

func (c *capture) between(from, to time.Time, match Match) (found []Heard) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, h := range c.heard {
		if !h.At.Before(from) && !h.At.After(to) && match(h.Message) {
			found = append(found, h)
		}
	}
	return found
}

func (c *capture) sawData(numbers []uint32) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.ContainsFunc(numbers, func(number uint32) bool { return c.data[number] })
}

// failure returns an error if the capture may have missed packets, in which case silence proves
// nothing.
func (c *capture) failure() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.err
}

func (c *capture) stop() {
	_ = c.tap.Close()
	c.reading.Wait()
}

// save writes the frames of a stopped capture as a pcap file.
func (c *capture) save(path string) error {
	slices.SortStableFunc(c.frames, func(a, b netlab.Packet) int { return a.Time.Compare(b.Time) })
	var file bytes.Buffer
	w := pcapgo.NewWriter(&file)
	if err := w.WriteFileHeader(1<<16, layers.LinkTypeRaw); err != nil {
		return err
	}
	for _, frame := range c.frames {
		info := gopacket.CaptureInfo{Timestamp: frame.Time, CaptureLength: len(frame.Data), Length: len(frame.Data)}
		if err := w.WritePacket(info, frame.Data); err != nil {
			return err
		}
	}
	return os.WriteFile(path, file.Bytes(), 0o644) //nolint:gosec // It holds only test traffic, and its reader is seldom root.
}
