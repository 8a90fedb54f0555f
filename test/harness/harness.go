// Package harness adapts netlab to tests. Its helpers take addresses as text, fail the test on any
// error, and undo their work when the test ends. Call them from the test's own goroutine.
package harness

import (
	"testing"
	"time"
)

const (
	// Patience bounds every wait. It is long enough for an emulated guest on a busy machine, and
	// only a failing test spends it.
	Patience = 30 * time.Second

	pollInterval = 10 * time.Millisecond
)

// Check fails the test if err is not nil.
func Check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// Eventually waits until condition holds. If it never does, the failure says "waiting for" and then
// what.
func Eventually(tb testing.TB, what string, condition func() bool) {
	tb.Helper()
	for start := time.Now(); !condition(); time.Sleep(pollInterval) {
		if time.Since(start) > Patience {
			tb.Fatalf("gave up after %v waiting for %s", Patience, what)
		}
	}
}

// Consistently requires condition to hold throughout period.
func Consistently(tb testing.TB, what string, period time.Duration, condition func() bool) {
	tb.Helper()
	start := time.Now()
	for ; condition(); time.Sleep(pollInterval) {
		if time.Since(start) > period {
			return
		}
	}
	tb.Fatalf("after %v it is no longer true that %s", time.Since(start), what)
}
