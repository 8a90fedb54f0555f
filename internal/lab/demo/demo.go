// Package demo shows the real agent at work on a small network of its own, and narrates what happens.
package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"strings"
	"syscall"

	"github.com/mld-agent/mld-agent/internal/lab/netlab"
)

// inUserNamespace marks, in the environment, the copy of the program that Run starts.
const inUserNamespace = "MLD_DEMO_IN_USER_NAMESPACE"

var errInterrupted = errors.New("interrupted; the demo's agents and network are gone")

// Run plays the demo, and leaves nothing behind. The running program must be mld-agent. If it may
// not make network namespaces, it is run again, with the same arguments, in a user namespace.
func Run(ctx context.Context, out io.Writer) error {
	// With SIGPIPE caught, "demo | head" gets a write error and cleans up, instead of dying.
	brokenPipe := make(chan os.Signal, 1)
	signal.Notify(brokenPipe, syscall.SIGPIPE)
	defer signal.Stop(brokenPipe)
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGHUP)
	defer stop()
	program, err := os.Executable()
	if err != nil {
		return err
	}
	probe, err := netlab.NewNamespace()
	switch {
	case err == nil:
		probe.Close()
		err = play(ctx, program, out)
	case !errors.Is(err, os.ErrPermission):
		return err
	case os.Getenv(inUserNamespace) != "":
		return notAllowed(err)
	default:
		err = runInUserNamespace(ctx, program, out)
	}
	if ctx.Err() != nil {
		return errInterrupted
	}
	return err
}

func runInUserNamespace(ctx context.Context, program string, out io.Writer) error {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, program, os.Args[1:]...)
	cmd.Env = append(os.Environ(), inUserNamespace+"=1")
	cmd.Stdout, cmd.Stderr = out, &stderr
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNET,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
		Pdeathsig:   syscall.SIGTERM,
		// Ctrl-C must reach the child only through Cancel: a second signal would cut its clean-up short.
		Setpgid: true,
	}
	runtime.LockOSThread() // Pdeathsig follows the thread.
	defer runtime.UnlockOSThread()
	if err := cmd.Start(); err != nil {
		return notAllowed(err)
	}
	err := cmd.Wait()
	if message := strings.TrimSpace(stderr.String()); err != nil && message != "" {
		return errors.New(strings.TrimPrefix(message, "mld-agent: "))
	}
	return err
}

func notAllowed(cause error) error {
	return fmt.Errorf(`the demo needs root or a user namespace, and user namespaces are not allowed here (%w)
Run it with sudo, or in a container with --privileged. These sysctls can bar user namespaces:
  user.max_user_namespaces=0
  kernel.unprivileged_userns_clone=0
  kernel.apparmor_restrict_unprivileged_userns=1`, cause)
}
