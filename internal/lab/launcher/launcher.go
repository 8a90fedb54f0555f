// Package launcher starts "mld-agent run" in a netlab namespace, and waits until it is ready.
//
// The black-box tester uses it, so it knows the agent only by its command line and public API.
package launcher

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
)

const pollInterval = 10 * time.Millisecond

// Options say how to run an agent.
type Options struct {
	// Binary is the path of mld-agent, and Flags are the flags of its "run" command.
	Binary string
	Flags  []string
	// Socket is the path for the API socket. If it is empty, the agent gets a temporary one.
	Socket string
	// Patience is how long the agent may take to become ready.
	Patience time.Duration
	// OwnProcessGroup keeps the terminal's Ctrl-C from reaching the agent.
	OwnProcessGroup bool
}

// Agent is a running "mld-agent run".
type Agent struct {
	*netlab.Process
	// Socket is the path of its API socket.
	Socket string
	// Log collects its standard output and standard error.
	Log *Log

	tempDir string // empty if the caller chose the socket
}

// Start runs an agent in ns, and returns once it has opened its links. If that fails, the agent
// is gone and the error quotes its log. Ending ctx ends the wait, but not an agent that is ready.
func Start(ctx context.Context, ns *netlab.Namespace, options Options) (_ *Agent, err error) {
	a := &Agent{Socket: options.Socket, Log: &Log{}}
	if a.Socket == "" {
		if a.tempDir, err = os.MkdirTemp("", "mld"); err != nil {
			return nil, err
		}
		a.Socket = filepath.Join(a.tempDir, "api.sock")
	}
	cmd := exec.Command(options.Binary, slices.Concat([]string{"run", "--socket", a.Socket}, options.Flags)...)
	cmd.Stdout, cmd.Stderr = a.Log, a.Log
	cmd.WaitDelay = options.Patience // A child of the agent may hold the output open.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: options.OwnProcessGroup}
	if a.Process, err = ns.Start(cmd); err != nil {
		return nil, errors.Join(err, os.RemoveAll(a.tempDir))
	}
	ctx, cancel := context.WithTimeoutCause(ctx, options.Patience, fmt.Errorf("mld-agent did not answer within %v", options.Patience))
	defer cancel()
	if err := a.awaitReady(ctx); err != nil {
		a.Close()
		return nil, a.WithLog(err)
	}
	return a, nil
}

func (a *Agent) awaitReady(ctx context.Context) error {
	for !a.answers(ctx) {
		select {
		case <-a.Done():
			if err := a.Wait(); err != nil {
				return fmt.Errorf("mld-agent ended while starting: %w", err)
			}
			return errors.New("mld-agent ended while starting")
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(pollInterval):
		}
	}
	return nil
}

// answers reports whether the agent lists its interfaces. Its socket takes connections earlier,
// but the agent answers on it only once its links are open.
func (a *Agent) answers(ctx context.Context) bool {
	// A plain dial is much cheaper than setting up a gRPC client for each poll.
	if conn, err := net.Dial("unix", a.Socket); err != nil || conn.Close() != nil {
		return false
	}
	c, err := client.New(a.Socket)
	if err != nil {
		return false
	}
	defer func() { _ = c.Close() }()
	stream, err := c.API().ListInterfaces(ctx, &mldv1.ListInterfacesRequest{})
	for err == nil {
		_, err = stream.Recv()
	}
	return errors.Is(err, io.EOF)
}

// WithLog adds what the agent has printed so far to err.
func (a *Agent) WithLog(err error) error {
	return fmt.Errorf("%w\nThe agent's log:\n%s", err, strings.TrimSpace(a.Log.String()))
}

// Close kills the agent if it still runs, and removes its socket if that is a temporary one.
func (a *Agent) Close() {
	a.Kill()
	_ = os.RemoveAll(a.tempDir) // An empty path removes nothing.
}
