// Guest runs a command as root on a kernel with IPv6 multicast routing (MRT6), beside FRR's pim6d.
//
// It uses the running kernel if that will do, and otherwise a throw-away Debian guest under QEMU,
// which has no network device. The command gets its arguments, the MLD_* environment, the working
// directory and the repository at their usual paths, but no standard input. Its output and exit
// status come back, so this works as "go test -exec" for static test binaries.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/mld-agent/mld-agent/tools/internal/host"
)

const usage = `usage: guest COMMAND [ARGUMENT]...   run a command where MRT6 and pim6d are
       guest -prepare                only install and build what that needs

environment:
  MLD_GUEST=qemu       boot a guest even if the running kernel would do
  MLD_GUEST_TIMEOUT    the longest that a guest may run (15m)
  MLD_GUEST_PACKAGES   more Debian packages for the guest, separated by commas
  MLD_GUEST_MIRROR     the Debian mirror to build the image from (this machine's)
`

// Exit statuses of the runner's own, as env(1) has them.
const (
	statusRunnerFailed = 125
	statusCannotStart  = 127
)

func main() {
	if os.Getpid() == 1 && os.Args[0] == initPath {
		runInit()
		return
	}
	status, err := run(os.Args[1:])
	if err != nil {
		fmt.Fprintln(os.Stderr, "guest:", err)
		status = statusRunnerFailed
	}
	os.Exit(status)
}

func run(args []string) (int, error) {
	if len(args) == 2 && args[0] == buildImageFlag {
		return 0, image(args[1]).build()
	}
	prepareOnly := len(args) == 1 && args[0] == "-prepare"
	if !prepareOnly && (len(args) == 0 || strings.HasPrefix(args[0], "-")) {
		fmt.Fprint(os.Stderr, usage)
		return 2, nil
	}
	timeout, err := time.ParseDuration(cmp.Or(os.Getenv("MLD_GUEST_TIMEOUT"), "15m"))
	if err != nil {
		return 0, fmt.Errorf("MLD_GUEST_TIMEOUT: %w", err)
	}
	if os.Getenv("MLD_GUEST") != "qemu" && runningKernelWillDo() {
		if prepareOnly {
			return 0, nil
		}
		return 0, execOnRunningKernel(args)
	}
	img, err := ensureImage()
	if err != nil || prepareOnly {
		return 0, err
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGQUIT, syscall.SIGPIPE)
	defer stop()
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, fmt.Errorf("still running after %v (MLD_GUEST_TIMEOUT)", timeout))
	defer cancel()
	return runInGuest(ctx, img, args)
}

func runningKernelWillDo() bool {
	return exists("/proc/net/ip6_mr_vif") && exists("/usr/lib/frr/pim6d") && exists("/usr/bin/podman") && exists("/lib/systemd/systemd")
}

// execOnRunningKernel replaces this process with the command, out of reach of the machine's interfaces.
func execOnRunningKernel(args []string) error {
	const loopbackUp = `ip link set lo up && exec "$@"`
	err := host.Install(host.Need{File: "/sbin/ip", Package: "iproute2"})
	if err != nil {
		return err
	}
	cmd := host.AsRoot(append([]string{"unshare", "--net", "sh", "-c", loopbackUp, "guest"}, args...)...)
	if errors.Is(cmd.Err, exec.ErrNotFound) {
		return cmd.Err
	}
	return syscall.Exec(cmd.Path, cmd.Args, os.Environ())
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
