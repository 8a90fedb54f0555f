package mld

import (
	"cmp"
	"net/netip"
	"time"
)

// Timers holds the protocol's variables (RFC 3810 §9, RFC 2710 §7).
type Timers struct {
	Robustness                int
	QueryInterval             time.Duration
	QueryResponseInterval     time.Duration
	LastListenerQueryInterval time.Duration

	// Zero derives these from the values above, adopted ones included.
	StartupQueryInterval   time.Duration
	StartupQueryCount      int
	LastListenerQueryCount int

	// RFC9777Interval gives the listening interval two response intervals, not one.
	RFC9777Interval bool
}

// DefaultTimers returns the RFCs' defaults.
func DefaultTimers() Timers {
	return Timers{
		Robustness:                2,
		QueryInterval:             125 * time.Second,
		QueryResponseInterval:     10 * time.Second,
		LastListenerQueryInterval: time.Second,
	}
}

// Adopt returns t with the robustness and query interval that the query states
// (RFC 3810 §5.1.8, §5.1.9).
func (t Timers) Adopt(query *Message) Timers {
	t.Robustness = cmp.Or(query.Robustness, t.Robustness)
	t.QueryInterval = cmp.Or(query.QueryInterval, t.QueryInterval)
	return t
}

// ListeningInterval is how long a report holds (RFC 3810 §9.4). It is also the
// Older Version Host Present Timeout (§9.13).
func (t Timers) ListeningInterval() time.Duration {
	interval := time.Duration(t.Robustness)*t.QueryInterval + t.QueryResponseInterval
	if t.RFC9777Interval {
		interval += t.QueryResponseInterval
	}
	return interval
}

// OtherQuerierTimeout is how long a query keeps others quiet (RFC 3810 §9.5).
func (t Timers) OtherQuerierTimeout() time.Duration {
	return time.Duration(t.Robustness)*t.QueryInterval + t.QueryResponseInterval/2
}

// Startup returns the number and spacing of start-up queries (RFC 3810 §9.6, §9.7).
func (t Timers) Startup() (count int, interval time.Duration) {
	return cmp.Or(t.StartupQueryCount, t.Robustness), cmp.Or(t.StartupQueryInterval, t.QueryInterval/4)
}

// LastListenerQueries is how often a specific query is sent (RFC 3810 §9.9).
func (t Timers) LastListenerQueries() int {
	return cmp.Or(t.LastListenerQueryCount, t.Robustness)
}

// LastListenerQueryTime is how long a router waits for an answer to its
// specific queries (RFC 3810 §9.10).
func (t Timers) LastListenerQueryTime() time.Duration {
	return time.Duration(t.LastListenerQueries()) * t.LastListenerQueryInterval
}

// Query returns a query for group, or a General Query for the zero Addr, that
// states these timers.
func (t Timers) Query(version Version, group netip.Addr) Message {
	query := Message{Type: QueryV1, Group: group, MaxResponseDelay: t.QueryResponseInterval}
	if group.IsValid() {
		query.MaxResponseDelay = t.LastListenerQueryInterval
	}
	if version == V2 {
		query.Type, query.Robustness, query.QueryInterval = QueryV2, t.Robustness, t.QueryInterval
	}
	return query
}
