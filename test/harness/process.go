package harness

import (
	"context"
	"errors"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/launcher"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
)

// Process is a program whose output is kept, and printed if the test fails.
type Process struct {
	*netlab.Process
	tb  testing.TB
	log *launcher.Log
}

// Start runs a program in ns until the test ends.
func Start(tb testing.TB, ns *netlab.Namespace, program string, args ...string) *Process {
	tb.Helper()
	return StartCommand(tb, ns, exec.Command(program, args...))
}

// StartCommand is Start for a prepared command. Output that cmd does not direct goes to the log.
func StartCommand(tb testing.TB, ns *netlab.Namespace, cmd *exec.Cmd) *Process {
	tb.Helper()
	log := &launcher.Log{}
	if cmd.Stdout == nil {
		cmd.Stdout = log
	}
	if cmd.Stderr == nil {
		cmd.Stderr = log
	}
	cmd.WaitDelay = Patience // A grandchild may hold the output open.
	started, err := ns.Start(cmd)
	Check(tb, err)
	return adopt(tb, started, log, cmd.String())
}

// adopt kills the process when the test ends, and prints its log if the test has failed.
func adopt(tb testing.TB, started *netlab.Process, log *launcher.Log, commandLine string) *Process {
	tb.Helper()
	p := &Process{Process: started, tb: tb, log: log}
	tb.Cleanup(func() {
		p.Kill()
		if tb.Failed() {
			tb.Logf("output of %s:\n%s", commandLine, p.Log())
		}
	})
	return p
}

// Output runs a short command in ns, which must succeed, and returns what it printed.
func Output(tb testing.TB, ns *netlab.Namespace, program string, args ...string) string {
	tb.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, program, args...)
	var output []byte
	if err := ns.Do(func() (err error) {
		output, err = cmd.CombinedOutput()
		return err
	}); err != nil {
		tb.Fatalf("%s: %v\n%s", cmd, err, output)
	}
	return string(output)
}

// Log returns the output so far.
func (p *Process) Log() string { return p.log.String() }

// WaitLog waits until the output holds text.
func (p *Process) WaitLog(text string) {
	p.tb.Helper()
	Eventually(p.tb, "the output to hold "+text, func() bool {
		exited := p.Exited()
		found := strings.Contains(p.Log(), text)
		if exited && !found {
			p.tb.Fatalf("the process ended (%v) without printing %q", p.Wait(), text)
		}
		return found
	})
}

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.Done():
		return true
	default:
		return false
	}
}

// ExitCode waits for the process to end by itself. The code is -1 if a signal ended it.
func (p *Process) ExitCode() int {
	p.tb.Helper()
	select {
	case <-p.Done():
	case <-time.After(Patience):
		p.tb.Fatalf("the process still runs after %v", Patience)
	}
	if exit, ok := errors.AsType[*exec.ExitError](p.Wait()); ok {
		return exit.ExitCode()
	}
	Check(p.tb, p.Wait())
	return 0
}

// Stop sends SIGTERM, and requires a clean exit.
func (p *Process) Stop() {
	p.tb.Helper()
	if err := p.Process.Stop(Patience); err != nil {
		p.tb.Fatalf("no clean stop: %v", err)
	}
}
