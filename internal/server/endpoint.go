package server

import (
	"context"
	"crypto/tls"
	"errors"
	"maps"
	"net"
	"os"
	"sync"
	"time"

	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/logging"
)

const (
	maxHeaderBytes = 16 << 10
	// A peer that has vanished holds its joins and its places for at most the sum of these.
	pingInterval, pingTimeout = 30 * time.Second, 10 * time.Second
	minClientPingInterval     = 5 * time.Second
)

// Limits bound what the clients of one endpoint can hold.
type Limits struct {
	Connections          int
	ConnectionsPerHost   int
	StreamsPerConnection uint32 // past it HTTP/2 has the client wait
	Calls                int    // of any kind, in progress
	Lists, Joins         int
	Watches              int
	RequestBytes         int
	Handshake            time.Duration
}

// UnixLimits returns the limits of the Unix socket. Its watches and joins are
// bounded by the agent's own limits.
func UnixLimits(subscribers int) Limits {
	calls := subscribers + 2*maxJoinStreams
	return Limits{
		Connections: calls, ConnectionsPerHost: calls, StreamsPerConnection: uint32(2 * calls),
		Calls: calls, Lists: 64, Joins: calls, Watches: calls,
		RequestBytes: 4 << 20, Handshake: 10 * time.Second,
	}
}

// TCPLimits returns the limits of TCP. It gets half of what all clients share,
// so that it cannot lock out the Unix socket.
func TCPLimits(subscribers int) Limits {
	return Limits{
		Connections: 256, ConnectionsPerHost: 32, StreamsPerConnection: 128,
		Calls: subscribers/2 + maxJoinStreams, Lists: 8, Joins: maxJoinStreams / 2, Watches: subscribers / 2,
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
	// Meter, if set, lets its maker read the endpoint's counters.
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
	requestSize      refusal = "request_size"
)

var refusals = []refusal{connectionLimit, handshakeTimeout, handshakeFailed, readOnly, callLimit, listLimit, joinLimit, watchLimit, requestSize}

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

// gate enforces an endpoint's limits, and counts what it refuses.
type gate struct {
	Endpoint
	log *zap.Logger

	// The Meter's lock guards these too.
	byHost    map[string]int
	logLimits map[refusal]*logging.Limiter
}

func newGate(endpoint Endpoint, log *zap.Logger) *gate {
	if endpoint.Meter == nil {
		endpoint.Meter = NewMeter()
	}
	return &gate{Endpoint: endpoint, log: log, byHost: map[string]int{}, logLimits: map[refusal]*logging.Limiter{}}
}

func (g *gate) serverOptions() []grpc.ServerOption {
	options := []grpc.ServerOption{
		grpc.WaitForHandlers(true),
		grpc.ConnectionTimeout(g.Limits.Handshake),
		grpc.MaxConcurrentStreams(g.Limits.StreamsPerConnection),
		grpc.MaxRecvMsgSize(g.Limits.RequestBytes),
		grpc.MaxHeaderListSize(maxHeaderBytes),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: minClientPingInterval, PermitWithoutStream: true}),
		grpc.UnaryInterceptor(g.interceptCall),
		grpc.StreamInterceptor(g.interceptStream),
		grpc.StatsHandler(oversizeCounter{g}),
	}
	if g.PingPeers {
		options = append(options, grpc.KeepaliveParams(keepalive.ServerParameters{Time: pingInterval, Timeout: pingTimeout}))
	}
	if g.TLS != nil {
		options = append(options, grpc.Creds(countedHandshakes{credentials.NewTLS(g.TLS), g}))
	}
	return options
}

func (g *gate) refuse(reason refusal, fields ...zap.Field) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.refused[reason]++
	if g.logLimits[reason] == nil {
		g.logLimits[reason] = logging.NewLimiter()
	}
	if log := g.logLimits[reason].Allow(g.log); log != nil {
		log.Warn("refused an API client", append(fields, zap.String("endpoint", g.Name), zap.String("reason", string(reason)))...)
	}
}

func (g *gate) statistics() *mldv1.EndpointStatistics {
	usage := g.Usage()
	maps.DeleteFunc(usage.Refused, func(_ string, count uint64) bool { return count == 0 })
	return &mldv1.EndpointStatistics{Name: g.Name, Connections: uint64(usage.Connections), Calls: uint64(usage.Calls), Refused: usage.Refused}
}

// admitHost takes a place for a connection, if there is one.
func (g *gate) admitHost(host string) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.connections >= g.Limits.Connections || g.byHost[host] >= g.Limits.ConnectionsPerHost {
		return false
	}
	g.connections++
	g.byHost[host]++
	return true
}

func (g *gate) releaseHost(host string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.connections--
	if g.byHost[host]--; g.byHost[host] == 0 {
		delete(g.byHost, host)
	}
}

// gatedListener closes connections that are past a limit, and all of them when
// ctx ends: gRPC's Stop would wait for a peer that has connected and says nothing.
type gatedListener struct {
	net.Listener
	gate *gate
	ctx  context.Context
}

func (l gatedListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		host, _, _ := net.SplitHostPort(conn.RemoteAddr().String()) // empty on a Unix socket
		if !l.gate.admitHost(host) {
			l.gate.refuse(connectionLimit, zap.Stringer("peer", conn.RemoteAddr()))
			_ = conn.Close()
			continue
		}
		forget := context.AfterFunc(l.ctx, func() { _ = conn.Close() })
		return gatedConn{conn, l.gate, sync.OnceFunc(func() { forget(); l.gate.releaseHost(host) })}, nil
	}
}

type gatedConn struct {
	net.Conn
	gate    *gate
	release func()
}

func (c gatedConn) Read(buffer []byte) (int, error) {
	n, err := c.Conn.Read(buffer)
	if errors.Is(err, os.ErrDeadlineExceeded) { // only the handshake has a deadline
		c.gate.refuse(handshakeTimeout, zap.Stringer("peer", c.RemoteAddr()))
	}
	return n, err
}

func (c gatedConn) Close() error {
	c.release()
	return c.Conn.Close()
}

// countedHandshakes reports failed TLS handshakes, of which gRPC says nothing.
type countedHandshakes struct {
	credentials.TransportCredentials
	gate *gate
}

func (c countedHandshakes) ServerHandshake(conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	secured, info, err := c.TransportCredentials.ServerHandshake(conn)
	if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) && !errors.Is(err, net.ErrClosed) {
		c.gate.refuse(handshakeFailed, zap.Stringer("peer", conn.RemoteAddr()), zap.Error(err))
	}
	return secured, info, err
}
