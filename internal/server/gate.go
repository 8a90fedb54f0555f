package server

import (
	"context"
	"errors"
	"maps"
	"net"
	"os"
	"sync"

	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/logging"
)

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
		grpc.ForceServerCodecV2(newTightCodec()),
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

// admitHost counts a new connection, unless that would exceed a limit.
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
