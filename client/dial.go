package client

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"sync/atomic"
	"syscall"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// socketDialer dials a Unix socket and remembers why that last failed, which
// gRPC itself passes on only as nested text.
type socketDialer struct {
	path    string
	failure atomic.Pointer[dialError]
}

func (d *socketDialer) dial(ctx context.Context, _ string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", d.path)
	if err != nil {
		d.failure.Store(&dialError{path: d.path, cause: err})
		return nil, err
	}
	d.failure.Store(nil)
	return conn, nil
}

func (d *socketDialer) explain(err error) error {
	if failure := d.failure.Load(); failure != nil && status.Code(err) == codes.Unavailable {
		return failure
	}
	return err
}

func (d *socketDialer) explainCall(ctx context.Context, method string, request, reply any,
	conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption,
) error {
	return d.explain(invoke(ctx, method, request, reply, conn, options...))
}

func (d *socketDialer) explainStream(ctx context.Context, desc *grpc.StreamDesc,
	conn *grpc.ClientConn, method string, open grpc.Streamer, options ...grpc.CallOption,
) (grpc.ClientStream, error) {
	stream, err := open(ctx, desc, conn, method, options...)
	return stream, d.explain(err)
}

// dialError is an UNAVAILABLE status that wraps the system's error and names the cure.
type dialError struct {
	path  string
	cause error
}

func (e *dialError) Error() string {
	switch {
	case errors.Is(e.cause, fs.ErrNotExist):
		return fmt.Sprintf("no agent at %s: the socket does not exist; is `mld-agent run` running with this socket?", e.path)
	case errors.Is(e.cause, syscall.ECONNREFUSED):
		return fmt.Sprintf("no agent at %s: nothing listens there; is `mld-agent run` still running?", e.path)
	case errors.Is(e.cause, fs.ErrPermission):
		return fmt.Sprintf("cannot open %s: permission denied; run as the socket's owner or as a member of its group", e.path)
	default:
		return fmt.Sprintf("cannot reach the agent: %v", e.cause)
	}
}

func (e *dialError) Unwrap() error { return e.cause }

func (e *dialError) GRPCStatus() *status.Status { return status.New(codes.Unavailable, e.Error()) }
