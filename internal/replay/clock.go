package replay

import (
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
)

const (
	// maxReordering is how far frames may be out of order. Frames from several queues
	// or interfaces often are.
	maxReordering = time.Second
	// maxSpan keeps the clock and its timers clear of overflow.
	maxSpan = 200 * 365 * 24 * time.Hour
)

// clock turns a capture's time stamps into a time that never goes back. It stands
// still for a frame that is slightly out of order. If the stamps step back further,
// it goes on adding the gaps between frames. If only one stamp lies in the past, the
// jump forward after it is not counted.
type clock struct {
	reading         // of the last frame
	latest  reading // of the frame with the latest stamp
	started bool
}

// A reading ties a time stamp to the clock.
type reading struct {
	stamp time.Time
	now   deadline.Time
}

// stampAt returns the time stamp that a frame at t would have had.
func (r reading) stampAt(t deadline.Time) time.Time { return r.stamp.Add(t.Sub(r.now)) }

// set moves the clock to a frame. If the stamps have stepped back, it returns by
// how much. It returns false if the frame is too far ahead for the clock.
func (c *clock) set(stamp time.Time) (back time.Duration, ok bool) {
	if !c.started {
		c.started, c.stamp, c.latest.stamp = true, stamp, stamp
	}
	lag := c.latest.stamp.Sub(stamp) > maxReordering
	from := c.latest
	if lag {
		from = c.reading
	}
	gap := stamp.Sub(from.stamp)
	if gap > maxSpan-time.Duration(from.now) {
		return 0, false
	}
	if c.stamp.Sub(stamp) > maxReordering {
		back = c.stamp.Sub(stamp)
	}
	c.reading = reading{stamp, max(c.now, from.now.Add(max(gap, 0)))}
	if !stamp.Before(c.latest.stamp) {
		c.latest = c.reading
	}
	return back, true
}
