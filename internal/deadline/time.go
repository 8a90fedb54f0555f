// Package deadline gives the state machines a compact notion of time, and a
// queue that orders their timers without a runtime timer for each.
package deadline

import (
	"math"
	"time"
)

// Time is an instant on a monotonic clock, in nanoseconds since an origin that
// the caller picks. Unlike time.Time it takes 8 bytes and holds no pointer,
// which matters in a table of a million timers.
type Time int64

// Never is later than every other Time. A timer that is not running holds it.
const Never Time = math.MaxInt64

// AtOnce is the deadline of work that is left over. It is due at every time.
const AtOnce Time = 0

// Add returns t+d. Never stays Never.
func (t Time) Add(d time.Duration) Time {
	if t == Never {
		return Never
	}
	return t + Time(d)
}

// Sub returns t-u.
func (t Time) Sub(u Time) time.Duration { return time.Duration(t - u) }
