package replay

import (
	"net/netip"
	"time"

	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

// Kind says what an Event is about.
type Kind uint8

// The kinds of event.
const (
	Changed        Kind = iota // an entry came or went
	LeaveHeard                 // a host left, which changes nothing until a querier asks
	QuerierChanged             // another querier, none, or other timers
	Discarded                  // a packet was dropped, or a record ignored
	Notice                     // something that bears on how to read the rest
)

// Event is one thing that happened.
type Event struct {
	Kind  Kind
	Time  time.Time // zero if the capture states none
	Frame int       // zero if a timer caused it
	Link  string    // empty if it concerns the whole capture
	// Change is set for Changed.
	Change notify.Change
	// Text describes the event. For Changed it gives the cause, or is empty.
	Text string
}

// Result is the state at a capture's last frame.
type Result struct {
	Frames  int
	Packets int // of MLD, dropped ones included
	Dropped int
	Ignored int // records
	// Clipped counts the frames that were or may have been MLD, but are lost to the snap length.
	Clipped int
	// Skipped counts the frames in Unopened, and the packets of links past MaxLinks.
	Skipped int
	// Repeats counts the Wi-Fi retries and relays of ICMPv6 packets, which are left out.
	Repeats  int
	Unopened []Unopened // in the order of their first frames
	Others   Contents
	Links    []Link // sorted by name
}

// Link is the state of one link.
type Link struct {
	Name    string
	Querier netip.Addr
	Groups  []membership.Group // sorted by address
}
