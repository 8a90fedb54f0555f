// Package client subscribes to an mld-agent.
//
// [Client.Subscribe] is what most programs want: it reconnects, keeps a local
// view, and reports only real differences. [Client.Watch] is one validated stream
// without a view, and [Client.API] gives the generated client for the other calls.
package client

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"
	health "google.golang.org/grpc/health/grpc_health_v1"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
)

// DefaultSocket is where the agent listens unless told otherwise.
const DefaultSocket = "/run/mld-agent/mld-agent.sock"

const (
	// Retries come quickly: they cost little, and a subscriber is out of sync until one succeeds.
	minRetryDelay  = 25 * time.Millisecond
	maxRetryDelay  = 250 * time.Millisecond
	connectTimeout = 5 * time.Second
	// The statistics of thousands of interfaces can pass gRPC's default of 4 MiB.
	maxResponseSize = 64 << 20
)

// Client is a connection to an agent. It is safe for concurrent use.
type Client struct {
	conn *grpc.ClientConn
	api  mldv1.MldServiceClient
}

// Option adjusts how a Client connects.
type Option func(*settings)

type settings struct {
	dialOptions []grpc.DialOption
}

// WithDialOptions adds gRPC dial options, which override the package's own.
func WithDialOptions(options ...grpc.DialOption) Option {
	return func(s *settings) { s.dialOptions = append(s.dialOptions, options...) }
}

// New returns a client of the agent on the given Unix socket. It connects on
// first use, so the agent need not be running yet.
func New(socket string, options ...Option) (*Client, error) {
	dialer := &socketDialer{path: socket}
	return connect("localhost", options,
		grpc.WithContextDialer(dialer.dial),
		grpc.WithChainUnaryInterceptor(dialer.explainCall),
		grpc.WithChainStreamInterceptor(dialer.explainStream),
		grpc.WithTransportCredentials(insecure.NewCredentials()),
	)
}

func connect(address string, options []Option, transport ...grpc.DialOption) (*Client, error) {
	s := settings{dialOptions: append(transport,
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxResponseSize)),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: minRetryDelay, Multiplier: 2, Jitter: 0.2, MaxDelay: maxRetryDelay},
			MinConnectTimeout: connectTimeout,
		}),
	)}
	for _, option := range options {
		option(&s)
	}
	conn, err := grpc.NewClient("passthrough:///"+url.PathEscape(address), s.dialOptions...)
	if err != nil {
		return nil, fmt.Errorf("set up a client for %s: %w", address, err)
	}
	return &Client{conn: conn, api: mldv1.NewMldServiceClient(conn)}, nil
}

// API returns the generated client, for the list, statistics, clear and reload calls.
func (c *Client) API() mldv1.MldServiceClient { return c.api }

// Close ends the connection and every call on it.
func (c *Client) Close() error { return c.conn.Close() }

// CheckHealth returns nil if the agent is running and its event loop answers.
func (c *Client) CheckHealth(ctx context.Context) error {
	response, err := health.NewHealthClient(c.conn).Check(ctx, &health.HealthCheckRequest{})
	if err == nil && response.GetStatus() != health.HealthCheckResponse_SERVING {
		return errors.New("the agent's event loop does not answer")
	}
	return err
}
