package tester

import (
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

// This file judges a router by its list of groups and by the data that it forwards.

const slowListing = "the device's list of groups came too late to judge a timer"

// State returns a router's state for a group now.
func (t *T) State(group netip.Addr) State {
	groups, err := t.instance.Groups(t.ctx)
	t.check(err)
	return groups[group]
}

// ExpectState requires that a router reaches a state for a group at once.
func (t *T) ExpectState(group netip.Addr, want State) { t.expectStateBy(group, want, time.Now()) }

func (t *T) expectStateBy(group netip.Addr, want State, at time.Time) {
	for {
		late := time.Now().After(at.Add(t.Tolerance)) // taken first, so that a slow answer counts for the device
		got := t.State(group)
		if got.Equal(want) {
			return
		}
		t.Require(!late, fmt.Sprintf("%v to be %v %s", group, want, t.moment(at)), got)
		t.Wait(4 * pollGap)
	}
}

// ExpectStateUntil requires that a state holds just before a time. It looks only then.
func (t *T) ExpectStateUntil(group netip.Addr, want State, at time.Time) {
	t.WaitUntil(at.Add(-t.Tolerance))
	got := t.State(group)
	if !got.Equal(want) && time.Now().After(at) {
		t.Unobserved(slowListing)
		return
	}
	t.Require(got.Equal(want), fmt.Sprintf("%v to stay %v until %s", group, want, strings.TrimPrefix(t.moment(at), "at ")), got)
}

// ExpectChange requires that a group goes from one state to another at a given time.
func (t *T) ExpectChange(group netip.Addr, from, to State, at time.Time) {
	t.ExpectStateUntil(group, from, at)
	t.WaitUntil(at)
	if t.expectStateBy(group, to, at); time.Since(at) > 3*t.Tolerance {
		t.Unobserved(slowListing)
	}
}

// ExpectStill requires a state after the device has had time to act on what was sent.
func (t *T) ExpectStill(group netip.Addr, want State) {
	t.Wait(t.Tolerance)
	got := t.State(group)
	t.Require(got.Equal(want), fmt.Sprintf("%v to stay %v", group, want), got)
}

func (t *T) moment(at time.Time) string {
	return fmt.Sprintf("at %.1f s", at.Sub(t.Began).Seconds())
}

// ExpectForwarding sends data on link 1, and requires that it does or does not come out on link 0.
// A router has the tolerance to start or stop.
func (t *T) ExpectForwarding(source, group netip.Addr, want bool) {
	if t.sourceTap == nil {
		t.Unobserved("the device forwards no data here")
		return
	}
	if !want {
		t.Wait(t.Tolerance)
	}
	var numbers []uint32
	for end := time.Now().Add(2 * t.Tolerance); time.Now().Before(end) && !t.capture.sawData(numbers); t.Wait(2 * pollGap) {
		t.dataSent++
		numbers = append(numbers, t.dataSent)
		packet, err := wire.Data(source, group, t.dataSent)
		t.check(err)
		t.check(t.sourceTap.Inject(packet))
	}
	outcome := map[bool]string{true: "forwarded", false: "not forwarded"}
	t.Require(t.capture.sawData(numbers) == want, fmt.Sprintf("data from %v to %v %s", source, group, outcome[want]), outcome[!want])
}
