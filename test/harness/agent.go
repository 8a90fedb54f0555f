package harness

import (
	"bytes"
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/mld-agent/mld-agent/internal/lab/launcher"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
)

// Agent is a running "mld-agent run".
type Agent struct {
	*Process
	// Socket is the path of its API socket.
	Socket string

	ns    *netlab.Namespace
	flags []string
}

// Binary returns the path of the mld-agent under test.
func Binary(tb testing.TB) string {
	tb.Helper()
	path := os.Getenv("MLD_AGENT_BINARY")
	if path == "" {
		tb.Fatal("MLD_AGENT_BINARY is not set (run this test through make test-netns or make test-guest)")
	}
	return path
}

// SocketPath returns a fresh path for a Unix socket. Unlike one under tb.TempDir, it is short
// enough whatever the test's name.
func SocketPath(tb testing.TB) string {
	tb.Helper()
	dir, err := os.MkdirTemp("", "mld")
	Check(tb, err)
	tb.Cleanup(func() { _ = os.RemoveAll(dir) })
	return filepath.Join(dir, "api.sock")
}

// StartAgent runs "mld-agent run" in ns with the given flags and a socket of its own, and returns
// once it hears its links. For an agent that should refuse to start, use Start.
func StartAgent(tb testing.TB, ns *netlab.Namespace, flags ...string) *Agent {
	tb.Helper()
	a := &Agent{Socket: SocketPath(tb), ns: ns, flags: flags}
	a.start(tb)
	return a
}

// Restart starts a stopped or killed agent again, with the same flags and socket and an empty log.
func (a *Agent) Restart() {
	a.tb.Helper()
	if !a.Exited() {
		a.tb.Fatal("stop or kill the agent before restarting it")
	}
	a.start(a.tb)
}

func (a *Agent) start(tb testing.TB) {
	tb.Helper()
	options := launcher.Options{Binary: Binary(tb), Flags: a.flags, Socket: a.Socket, Patience: Patience}
	started, err := launcher.Start(context.Background(), a.ns, options)
	Check(tb, err)
	a.Process = adopt(tb, started.Process, started.Log, "mld-agent run "+strings.Join(a.flags, " "))
}

// CLI runs a command such as "show", "groups" against the agent, and returns its standard output.
func (a *Agent) CLI(args ...string) string {
	a.tb.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, Binary(a.tb), slices.Concat(args, []string{"--socket", a.Socket})...)
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	if err != nil {
		a.tb.Fatalf("%s: %v\n%s", cmd, err, &stderr)
	}
	return string(output)
}
