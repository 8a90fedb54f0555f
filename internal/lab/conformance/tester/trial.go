package tester

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"strings"
	"sync"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
)

const pollGap = 25 * time.Millisecond

// T is one run of a case. A method that finds a fault ends the case. Every
// expectation allows for the tolerance itself, so cases state the RFC's times.
type T struct {
	Timers
	// Device is the device's address on link 0.
	Device netip.Addr
	// Began is just before the device was started, and Ready just after.
	Began, Ready time.Time

	ctx         context.Context //nolint:containedctx // It lasts as long as the case, as testing.T's does.
	instance    Instance
	capture     *capture
	sourceTap   *netlab.Tap // nil if the device cannot forward
	dataSent    uint32
	background  sync.WaitGroup
	repeats     context.Context //nolint:containedctx // It ends all that Repeat has started.
	stopRepeats context.CancelFunc
	result      *Result
}

// Fail ends the case, saying what was expected and what was seen.
func (t *T) Fail(expected, seen string) {
	t.result.Verdict, t.result.Expected, t.result.Seen, t.result.Note = Fail, expected, seen, ""
	runtime.Goexit()
}

// Require fails the case unless ok.
func (t *T) Require(ok bool, expected string, seen any) {
	if !ok {
		t.Fail(expected, fmt.Sprint(seen))
	}
}

// Unobserved notes that a step could not be judged. The case goes on, but cannot pass.
func (t *T) Unobserved(why string) { t.result.Verdict, t.result.Note = NotObserved, why }

// check ends the case on an error of the tester or the adapter, as opposed to a fault in the
// device's MLD.
func (t *T) check(err error) {
	switch {
	case err == nil:
		return
	case errors.Is(err, ErrUnobservable):
		t.Unobserved(err.Error())
	default:
		t.result.Verdict, t.result.Note = Error, err.Error()
	}
	runtime.Goexit()
}

// WaitUntil lets time pass.
func (t *T) WaitUntil(at time.Time) {
	select {
	case <-time.After(time.Until(at)):
	case <-t.ctx.Done():
		t.check(context.Cause(t.ctx))
	}
}

// Wait lets time pass.
func (t *T) Wait(d time.Duration) { t.WaitUntil(time.Now().Add(d)) }

// Send puts a message on link 0, and returns when it did.
func (t *T) Send(m wire.Message) time.Time {
	packet, err := m.Bytes()
	t.check(err)
	at, err := t.capture.inject(packet)
	t.check(err)
	return at
}

// Repeat sends a message now, and then at each interval until stop is called or the case ends.
func (t *T) Repeat(m wire.Message, interval time.Duration) (stop func()) {
	t.Send(m)
	packet, _ := m.Bytes() // Send has shown that it builds
	ctx, stop := context.WithCancel(t.repeats)
	t.background.Go(func() {
		for ticks := time.Tick(interval); ; {
			select {
			case <-ticks:
				_, _ = t.capture.inject(packet) // a dead link fails the case's next step
			case <-ctx.Done():
				return
			}
		}
	})
	return stop
}

// Listen has a listener replace a socket's filter, and returns the time just before.
func (t *T) Listen(socket int, group netip.Addr, filter Filter) time.Time {
	at := time.Now()
	t.check(t.instance.Listen(t.ctx, socket, group, filter))
	return at
}

// Expect returns the first match that the device sends from since on, which must be within d.
func (t *T) Expect(what string, since time.Time, d time.Duration, match Match) Heard {
	for limit := since.Add(d + t.Tolerance); ; t.Wait(pollGap) {
		over := time.Now().After(limit.Add(captureLag))
		if found := t.capture.between(since, limit, match); len(found) > 0 {
			return found[0]
		}
		if over {
			t.Fail(fmt.Sprintf("%s within %v", what, d), t.describe(since, t.capture.between(since, time.Now(), everything)))
		}
	}
}

// ExpectAt returns the first match from since on, which must come d after since.
func (t *T) ExpectAt(what string, since time.Time, d time.Duration, match Match) Heard {
	heard := t.Expect(what, since.Add(time.Microsecond), d, match)
	t.Require(heard.At.Sub(since) >= d-t.Tolerance, fmt.Sprintf("%s after %v", what, d), t.describe(since, []Heard{heard}))
	return heard
}

// captureLag is how long a packet may take from the wire to the capture.
const captureLag = 100 * time.Millisecond

// Collect waits until exactly d after since, and returns the matches in between.
func (t *T) Collect(since time.Time, d time.Duration, match Match) []Heard {
	t.WaitUntil(since.Add(d + captureLag))
	return t.capture.between(since, since.Add(d), match)
}

// ExpectCount requires so many matches within d of since, and returns them.
func (t *T) ExpectCount(what string, count int, since time.Time, d time.Duration, match Match) []Heard {
	found := t.Collect(since, d+t.Tolerance, match)
	t.Require(len(found) == count, fmt.Sprintf("%d × %s within %v", count, what, d), t.describe(since, found))
	return found
}

// ExpectNone requires that nothing matches for exactly d after since.
func (t *T) ExpectNone(what string, since time.Time, d time.Duration, match Match) {
	found := t.Collect(since, d, match)
	t.Require(len(found) == 0, fmt.Sprintf("no %s for %v", what, d), t.describe(since, found))
}

func everything(wire.Message) bool { return true }

func (t *T) describe(since time.Time, found []Heard) string {
	if len(found) == 0 {
		return "nothing"
	}
	const most = 6
	var texts []string
	for _, h := range found[:min(len(found), most)] {
		texts = append(texts, fmt.Sprintf("%v after %v", h.Message, h.At.Sub(since).Round(time.Millisecond)))
	}
	if len(found) > most {
		texts = append(texts, fmt.Sprintf("and %d more", len(found)-most))
	}
	return strings.Join(texts, "; ")
}
