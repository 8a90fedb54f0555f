package replay

import (
	"slices"

	"github.com/mld-agent/mld-agent/internal/replay/capture"
)

// maxObstacles bounds the encapsulations that are named. The rest are counted together.
const maxObstacles = 32

// Contents counts the packets that are not MLD. They hint at why a capture has none.
type Contents struct {
	// ICMPv6 counts the packets that the capture filter icmp6 passes: those that
	// have no extension header, and are in no tunnel.
	ICMPv6    int
	OtherIPv6 int
	IGMP      int
	OtherIPv4 int
	NotIP     int
}

// Unopened counts the frames that one encapsulation hid.
type Unopened struct {
	capture.Obstacle
	Frames int
}

func (c *Contents) countIPv6(frame *capture.Frame) {
	const nextHeader, icmpv6 = 6, 58
	if !frame.Tunnelled && len(frame.Packet) > nextHeader && frame.Packet[nextHeader] == icmpv6 {
		c.ICMPv6++
	} else {
		c.OtherIPv6++
	}
}

// skipUnopened counts a frame that cannot be opened, and points out the first of its kind.
func (r *replay) skipUnopened(obstacle capture.Obstacle) {
	find := func() int {
		return slices.IndexFunc(r.result.Unopened, func(u Unopened) bool { return u.Obstacle == obstacle })
	}
	if len(r.result.Unopened) >= maxObstacles && find() < 0 {
		obstacle = capture.Obstacle{Name: "further encapsulations", Remedy: "capture on an interface where the packets are unwrapped"}
	}
	if find() < 0 {
		r.result.Unopened = append(r.result.Unopened, Unopened{Obstacle: obstacle})
		r.emitf(Notice, "", "skipping such frames: %s", obstacle.Name)
	}
	r.result.Unopened[find()].Frames++
	r.result.Skipped++
}
