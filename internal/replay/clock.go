package replay

import (
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
)

const (
	// jitter is how far frames may be out of order, as those of several queues or interfaces are.
	jitter = time.Second
	// maxSpan keeps the clock and its timers clear of overflow.
	maxSpan = 200 * 365 * 24 * time.Hour
)

// clock makes a monotonic clock of time stamps. It stands still for a frame that
// is out of order. After a step back it runs on by the gaps between frames, and
// a single false stamp in the past does not count as a gap.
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

// set moves the clock to a frame. It returns the size of a step back, if this is
// one, and false if the clock cannot run that far.
func (c *clock) set(stamp time.Time) (back time.Duration, ok bool) {
	if !c.started {
		c.started, c.stamp, c.latest.stamp = true, stamp, stamp
	}
	lag := c.latest.stamp.Sub(stamp) > jitter
	from := c.latest
	if lag {
		from = c.reading
	}
	gap := stamp.Sub(from.stamp)
	if gap > maxSpan-time.Duration(from.now) {
		return 0, false
	}
	if c.stamp.Sub(stamp) > jitter {
		back = c.stamp.Sub(stamp)
	}
	c.reading = reading{stamp, max(c.now, from.now.Add(max(gap, 0)))}
	if !stamp.Before(c.latest.stamp) {
		c.latest = c.reading
	}
	return back, true
}
