// Package replay runs a capture through the parser and the router's state
// machines, on the capture's clock. Each link has a router without an address,
// which sends nothing and follows the queriers that it hears.
package replay

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/internal/replay/capture"
	"github.com/mld-agent/mld-agent/internal/router"
)

// MaxLinks bounds the links that are followed. The router's limits bound each.
const MaxLinks = 16384

// Frames is where a replay reads from, such as a *capture.Reader.
type Frames interface {
	Next() (capture.Frame, error)
}

type replay struct {
	config router.Config
	output func(Event) error
	err    error // the first error that output returned

	clock  clock
	parser mld.Parser
	out    membership.Output
	links  map[capture.Link]*link
	timers deadline.Queue[*link]

	at          Event // the time and frame of what happens now
	result      Result
	noticed     map[string]bool
	anyReadable bool // some frame had a known link type
}

// Run replays frames to their end, and gives each event to output. With an error
// it still returns the result of the frames before it.
func Run(frames Frames, config router.Config, output func(Event) error) (Result, error) {
	r := &replay{config: config, output: output, links: map[capture.Link]*link{}, noticed: map[string]bool{}}
	err := r.run(frames)
	for _, l := range r.links {
		r.result.Links = append(r.result.Links, l.state(r.clock.now))
	}
	slices.SortFunc(r.result.Links, func(a, b Link) int { return strings.Compare(a.Name, b.Name) })
	return r.result, err
}

func (r *replay) run(frames Frames) error {
	for r.err == nil {
		frame, err := frames.Next()
		switch {
		case errors.Is(err, io.EOF) && !r.anyReadable && r.result.Frames > 0:
			return r.result.Unopened[0].Err()
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		}
		if err := r.advance(&frame); err != nil {
			return err
		}
		r.result.Frames = frame.Number
		r.anyReadable = r.anyReadable || frame.Content != capture.UnknownLinkType
		r.handleFrame(&frame)
	}
	return r.err
}

// advance runs every link's timers up to a frame, in their order.
func (r *replay) advance(frame *capture.Frame) error {
	if frame.Time.IsZero() {
		r.at = Event{Frame: frame.Number}
		r.noticeOnce("the frame has no time stamp: the clock stands still for all such frames")
		return nil
	}
	before := r.clock.reading
	back, ok := r.clock.set(frame.Time)
	if !ok {
		return fmt.Errorf("the time stamp of frame %d is damaged: it lies centuries after the first", frame.Number)
	}
	for r.timers.Next() <= r.clock.now {
		due := r.timers.Next()
		l, _ := r.timers.PopDue(due)
		r.at = Event{Time: before.stampAt(due)}
		l.advance(due)
		r.timers.Set(l, l.router.Next())
	}
	r.at = Event{Time: frame.Time, Frame: frame.Number}
	if back > 0 {
		r.emitf(Notice, "", "the time stamps go back by %v: timers run on from here", rounded(back))
	}
	return nil
}

func (r *replay) handleFrame(frame *capture.Frame) {
	switch frame.Content {
	case capture.IPv6:
		r.handlePacket(frame)
	case capture.PartialHeader:
		if frame.Clipped {
			r.result.Clipped++
		} else {
			r.result.Others.NotIP++
		}
	case capture.Unopened, capture.UnknownLinkType:
		r.skipUnopened(frame.Obstacle)
	case capture.Repeat:
		r.result.Repeats++
	case capture.IGMP:
		r.result.Others.IGMP++
	case capture.IPv4:
		r.result.Others.OtherIPv4++
	case capture.OtherProtocol:
		r.result.Others.NotIP++
	}
}

func (r *replay) handlePacket(frame *capture.Frame) {
	packet, reason := r.parser.Parse(frame.Packet, mld.Checks{Version: r.config.Version})
	if reason == discard.NotMLD || packet.Type == mld.Solicitation {
		if frame.Clipped && endsBeforeMLD(frame.Packet) {
			r.result.Clipped++
		} else {
			r.result.Others.countIPv6(frame)
		}
		return
	}
	r.result.Packets++
	if frame.LinkType == capture.CookedV1 {
		r.noticeOnce("cooked v1 frames do not name their interface, so all count as one link: capture with -y LINUX_SLL2")
	}
	if reason != discard.None {
		explanation := reason.Explanation()
		if reason == discard.Truncated && frame.Clipped {
			r.result.Clipped++
			explanation = "cut by the capture's snap length, though it may have been whole on the link"
		} else if reason == discard.Truncated && frame.CutByMirror {
			explanation = "cut by the switch that mirrored it: raise the mirror's MTU"
		}
		r.result.Dropped++
		r.emitf(Discarded, frame.Link.String(), "dropped a packet from %v as %v (%s)", packet.Source, reason, explanation)
	} else if l := r.linkFor(frame.Link); l != nil {
		l.receive(r.clock.now, packet)
		r.timers.Set(l, l.router.Next())
	}
}

// endsBeforeMLD reports whether a packet starts as MLD does, and ends before its ICMPv6 type.
func endsBeforeMLD(packet []byte) bool {
	const nextHeader, hopByHop, headersSize = 6, 0, 48
	return len(packet) <= nextHeader || packet[nextHeader] == hopByHop && len(packet) <= headersSize
}

// linkFor returns a link's state, or nil if there is no room for another.
func (r *replay) linkFor(id capture.Link) *link {
	l := r.links[id]
	switch {
	case l != nil:
	case len(r.links) < MaxLinks:
		l = newLink(r, id.String())
		r.links[id] = l
	default:
		r.result.Skipped++
		r.noticeOnce(fmt.Sprintf("skipping the packets of further links: only %d are followed", MaxLinks))
	}
	return l
}

func (r *replay) noticeOnce(text string) {
	if !r.noticed[text] {
		r.noticed[text] = true
		r.emitf(Notice, "", "%s", text)
	}
}

func (r *replay) emitf(kind Kind, link, format string, args ...any) {
	r.emit(Event{Kind: kind, Link: link, Text: fmt.Sprintf(format, args...)})
}

func (r *replay) emit(event Event) {
	if r.err == nil {
		event.Time, event.Frame = r.at.Time, r.at.Frame
		r.err = r.output(event)
	}
}
