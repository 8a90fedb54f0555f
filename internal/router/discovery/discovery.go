// Package discovery is the router's side of Multicast Router Discovery
// (RFC 4286), which tells snooping switches where the router is. It is a pure
// state machine.
package discovery

import (
	"math/rand/v2"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
)

// The range and default of AdvertisementInterval (RFC 4286 §3.1.1).
const (
	MinInterval     = 4 * time.Second
	DefaultInterval = 20 * time.Second
	MaxInterval     = 180 * time.Second
)

const (
	initialAdvertisements = 3               // §3.1.4
	maxInitialInterval    = 2 * time.Second // §3.1.3
	maxResponseDelay      = 2 * time.Second // §6
	// minGap keeps solicitations from driving the rate past MaxMessageRate (§3.1.6).
	minGap = time.Second / 10
)

// Advertiser schedules the advertisements of one interface.
type Advertiser struct {
	interval    time.Duration
	random      *rand.Rand
	initialLeft int
	next        deadline.Time
	solicited   bool
}

// New returns an advertiser that starts with the initial advertisements.
func New(now deadline.Time, interval time.Duration, random *rand.Rand) *Advertiser {
	a := &Advertiser{interval: interval, random: random, initialLeft: initialAdvertisements}
	a.next = now.Add(a.delay(maxInitialInterval))
	return a
}

// Solicit schedules an answer to a Solicitation, unless one is pending (§3.4).
func (a *Advertiser) Solicit(now deadline.Time) {
	if !a.solicited {
		a.solicited, a.next = true, min(a.next, now.Add(a.delay(maxResponseDelay)))
	}
}

// Next returns when the next advertisement is due.
func (a *Advertiser) Next() deadline.Time { return a.next }

// Advance reports whether to send an advertisement now.
func (a *Advertiser) Advance(now deadline.Time) bool {
	if now < a.next {
		return false
	}
	a.solicited, a.initialLeft = false, max(a.initialLeft-1, 0)
	if a.initialLeft > 0 {
		a.next = now.Add(a.delay(maxInitialInterval))
	} else {
		jitter := a.interval / 40 // §3.1.2
		a.next = now.Add(a.interval - jitter + time.Duration(a.random.Int64N(int64(2*jitter))))
	}
	return true
}

func (a *Advertiser) delay(limit time.Duration) time.Duration {
	return minGap + time.Duration(a.random.Int64N(int64(limit-minGap)))
}
