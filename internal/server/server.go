// Package server serves the mld.v1 gRPC API from an engine.
package server

import (
	"context"
	"crypto/rand"
	"errors"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/reflection"
	"google.golang.org/grpc/status"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/engine"
	"github.com/mld-agent/mld-agent/internal/engine/hub"
	"github.com/mld-agent/mld-agent/internal/linux/loop"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// Options holds what a Server reads from.
type Options struct {
	Engine      *engine.Engine
	Loop        hub.Loop // Engine may be used only on the loop
	Hub         *hub.Hub
	Version     string
	LinkResyncs func() uint64
	// Reload reads the configuration again and applies it, all or nothing.
	Reload func(context.Context) error
}

// Server is the API of one run of the agent.
type Server struct {
	mldv1.UnimplementedMldServiceServer
	Options

	instanceID string
	started    time.Time
	gates      []*gate

	joinStreams        atomic.Int64
	joinStreamsRefused atomic.Uint64
}

// New returns a server with a fresh instance id.
func New(options Options) *Server {
	return &Server{Options: options, instanceID: rand.Text(), started: time.Now()}
}

// Serve serves on the endpoints until ctx ends or one of them fails. It then
// closes every connection at once, since streams never end by themselves. What
// the endpoints refuse goes to log.
func (s *Server) Serve(ctx context.Context, log *zap.Logger, endpoints ...Endpoint) error {
	s.gates = convertAll(endpoints, func(endpoint Endpoint) *gate { return newGate(endpoint, log) })
	tasks, ctx := errgroup.WithContext(ctx)
	for _, g := range s.gates {
		tasks.Go(func() error { return s.serveGate(ctx, g) })
	}
	return tasks.Wait()
}

func (s *Server) serveGate(ctx context.Context, g *gate) error {
	server := grpc.NewServer(g.serverOptions()...)
	mldv1.RegisterMldServiceServer(server, s)
	reflection.Register(server)
	grpc_health_v1.RegisterHealthServer(server, healthService{loop: s.Loop})

	ctx, cancel := context.WithCancel(ctx)
	context.AfterFunc(ctx, server.Stop)
	err := server.Serve(gatedListener{g.Listener, g, ctx})
	cancel() // a listener that fails leaves its connections open
	server.Stop()
	if errors.Is(err, grpc.ErrServerStopped) {
		return nil
	}
	return err
}

// statusOf gives an error of the agent its gRPC code.
func statusOf(err error) error {
	switch {
	case errors.Is(err, loop.ErrStopped):
		return status.Error(codes.Unavailable, err.Error())
	case errors.Is(err, hub.ErrTooManySubscribers):
		return status.Error(codes.ResourceExhausted, err.Error())
	case errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
		return status.FromContextError(err).Err()
	default:
		return err
	}
}

// maxSelectors bounds a request's globs or prefixes, each of which costs time
// for every interface or group.
const maxSelectors = 1024

func parseSelectors[T any](field string, texts []string, parse func(string) (T, error)) ([]T, error) {
	if len(texts) > maxSelectors {
		return nil, status.Errorf(codes.InvalidArgument, "%s: at most %d are allowed", field, maxSelectors)
	}
	values, err := selector.ParseAll(texts, parse)
	if err != nil {
		return nil, status.Errorf(codes.InvalidArgument, "%s: %v", field, err)
	}
	return values, nil
}

func parseInterfaces(texts []string) (selector.Interfaces, error) {
	return parseSelectors("interfaces", texts, selector.ParsePattern)
}

func parseGroups(texts []string) (selector.Prefixes, error) {
	return parseSelectors("group_prefixes", texts, selector.ParseGroupPrefix)
}
