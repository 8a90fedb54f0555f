package server

import (
	"crypto/tls"
	"net"
	"sync"
	"time"
)

const (
	maxHeaderBytes = 16 << 10
	// A peer that has vanished is disconnected after at most the sum of these times.
	// Until then it keeps its joins and counts against the limits.
	pingInterval, pingTimeout = 30 * time.Second, 10 * time.Second
	minClientPingInterval     = 5 * time.Second
)

// Limits bound what the clients of one endpoint can hold.
type Limits struct {
	Connections          int
	ConnectionsPerHost   int
	StreamsPerConnection uint32 // beyond this, HTTP/2 makes the client wait
	Calls                int    // of any kind, in progress
	Lists, Joins         int
	Watches, Explains    int
	RequestBytes         int
	Handshake            time.Duration
}

// UnixLimits returns the limits of the Unix socket. Its watches and joins are
// bounded by the agent's own limits.
func UnixLimits(subscribers int) Limits {
	calls := subscribers + 2*maxJoinStreams
	return Limits{
		Connections: calls, ConnectionsPerHost: calls, StreamsPerConnection: uint32(2 * calls),
		Calls: calls, Lists: 64, Joins: calls, Watches: calls, Explains: 8,
		RequestBytes: 4 << 20, Handshake: 10 * time.Second,
	}
}

// TCPLimits returns the limits of TCP. It gets half of what all clients share,
// so that it cannot lock out the Unix socket.
func TCPLimits(subscribers int) Limits {
	return Limits{
		Connections: 256, ConnectionsPerHost: 32, StreamsPerConnection: 128,
		Calls: subscribers/2 + maxJoinStreams, Lists: 8, Joins: maxJoinStreams / 2, Watches: subscribers / 2, Explains: 2,
		RequestBytes: 256 << 10, Handshake: 5 * time.Second,
	}
}

// Endpoint is one way to the API.
type Endpoint struct {
	Name     string
	Listener net.Listener
	TLS      *tls.Config // nil for none
	Writable bool
	// PingPeers is for a transport on which a peer can vanish without a word.
	PingPeers bool
	Limits    Limits
	// Meter, if set, lets the caller read the endpoint's counters.
	*Meter
}

// refusal is why an endpoint turned something away. The API publishes these names.
type refusal string

const (
	connectionLimit  refusal = "connection_limit"
	handshakeTimeout refusal = "handshake_timeout"
	handshakeFailed  refusal = "handshake_failed"
	readOnly         refusal = "read_only"
	callLimit        refusal = "call_limit"
	listLimit        refusal = "list_limit"
	joinLimit        refusal = "join_limit"
	watchLimit       refusal = "watch_limit"
	explainLimit     refusal = "explain_limit"
	requestSize      refusal = "request_size"
)

var refusals = []refusal{
	connectionLimit, handshakeTimeout, handshakeFailed, readOnly, callLimit, listLimit, joinLimit, watchLimit, explainLimit, requestSize,
}

// Meter holds the counters of one endpoint. It can be read at any time, served or not.
type Meter struct {
	mu          sync.Mutex
	connections int
	inProgress  map[refusal]int // calls, under the limit that they count against
	refused     map[refusal]uint64
}

// NewMeter returns a Meter at zero.
func NewMeter() *Meter { return &Meter{inProgress: map[refusal]int{}, refused: map[refusal]uint64{}} }

// Usage is a reading of a Meter.
type Usage struct {
	Connections, Calls int
	Refused            map[string]uint64 // for every reason, zeros included
}

// Usage returns the present counts.
func (m *Meter) Usage() Usage {
	m.mu.Lock()
	defer m.mu.Unlock()
	usage := Usage{Connections: m.connections, Calls: m.inProgress[callLimit], Refused: map[string]uint64{}}
	for _, reason := range refusals {
		usage.Refused[string(reason)] = m.refused[reason]
	}
	return usage
}
