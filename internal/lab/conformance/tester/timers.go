package tester

import (
	"time"
)

// Timers are the values that the device is set to, and is held to.
type Timers struct {
	Robustness           int
	QueryInterval        time.Duration // whole seconds, under 128
	ResponseInterval     time.Duration
	LastListenerInterval time.Duration
	// The Unsolicited Report Intervals.
	UnsolicitedV1, UnsolicitedV2 time.Duration
	// Tolerance is how far off any time may be.
	Tolerance time.Duration
	// RFC9777 gives an MLDv2 router's listening interval two response intervals.
	RFC9777 bool
}

// DefaultTimers returns the RFCs' defaults.
func DefaultTimers() Timers {
	return Timers{
		Robustness: 2, QueryInterval: 125 * time.Second, ResponseInterval: 10 * time.Second, LastListenerInterval: time.Second,
		UnsolicitedV1: 10 * time.Second, UnsolicitedV2: time.Second, Tolerance: 400 * time.Millisecond,
	}
}

// ScaledTimers returns timers at which a case takes seconds.
func ScaledTimers() Timers {
	t := DefaultTimers()
	t.QueryInterval, t.ResponseInterval, t.UnsolicitedV1 = 4*time.Second, 2*time.Second, 2*time.Second
	return t
}

// ListeningInterval is RFC 3810 §9.4, and also the older-version timeouts of §9.12 and §9.13.
func (t Timers) ListeningInterval() time.Duration {
	interval := time.Duration(t.Robustness)*t.QueryInterval + t.ResponseInterval
	if t.RFC9777 {
		interval += t.ResponseInterval
	}
	return interval
}

// OtherQuerierInterval is RFC 3810 §9.5.
func (t Timers) OtherQuerierInterval() time.Duration {
	return time.Duration(t.Robustness)*t.QueryInterval + t.ResponseInterval/2
}

// StartupInterval is RFC 3810 §9.6.
func (t Timers) StartupInterval() time.Duration { return t.QueryInterval / 4 }

// LastListenerTime is RFC 3810 §9.10.
func (t Timers) LastListenerTime() time.Duration {
	return time.Duration(t.Robustness) * t.LastListenerInterval
}
