//go:build netns

package agent_test

import (
	"net/http"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/internal/linux/systemd/systemdtest"
	"github.com/mld-agent/mld-agent/test/harness"
)

// asService prepares a command with metrics, a notify socket and a watchdog.
func asService(t *testing.T, args ...string) (*exec.Cmd, *systemdtest.Socket) {
	manager := systemdtest.Listen(t)
	cmd := exec.Command(harness.Binary(t), append(args, "--socket", harness.SocketPath(t), "--metrics-listen", harness.MetricsAddress)...)
	cmd.Env = append(os.Environ(), "NOTIFY_SOCKET="+manager.Path, "WATCHDOG_USEC=3000000", "WATCHDOG_PID=")
	return cmd, manager
}

func wantHealth(t *testing.T, ns *netlab.Namespace, path string, status int, text string) {
	t.Helper()
	harness.Eventually(t, path+" to say "+text, func() bool {
		got, body := harness.Get(t, ns, path)
		return got == status && strings.Contains(body, text)
	})
}

func TestAgentAsAService(t *testing.T) {
	t.Parallel()
	router := harness.Namespace(t)
	cable(t, router, "lan0", routerAddress)
	cmd, manager := asService(t, "run", "--interface=lan0", "--forwarding=off")
	agent := harness.StartCommand(t, router, cmd)
	manager.Want("READY=1")
	manager.Want("WATCHDOG=1", "STATUS=")
	wantHealth(t, router, "/livez", http.StatusOK, "ok")
	wantHealth(t, router, "/readyz", http.StatusOK, "ok")

	harness.Check(t, agent.Signal(syscall.SIGHUP)) // without a file to read
	wantHealth(t, router, "/metrics", http.StatusOK, `mld_config_reloads_total{result="failure"} 1`)
	second, _ := asService(t, "run", "--interface=lan0", "--forwarding=off")
	harness.WantFailure(t, harness.StartCommand(t, router, second), 1, "cannot serve metrics", "address already in use")

	harness.Check(t, agent.Signal(syscall.SIGTERM))
	manager.Want("STOPPING=1", "WATCHDOG=1", "STATUS=", "RELOADING=1", "READY=1")
	if code := agent.ExitCode(); code != 0 || !strings.Contains(agent.Log(), "stopped") {
		t.Errorf("exit status %d, want 0 and the log's last line", code)
	}
}

func TestFeedAsAService(t *testing.T) {
	t.Parallel()
	router := harness.Namespace(t)
	cmd, manager := asService(t, "frr", "--vty", harness.SocketPath(t), "--state-dir", t.TempDir())
	feed := harness.StartCommand(t, router, cmd)
	manager.Want("READY=1")
	manager.Want("WATCHDOG=1")
	wantHealth(t, router, "/livez", http.StatusOK, "ok")
	wantHealth(t, router, "/readyz", http.StatusServiceUnavailable, "pim6d is not running")
	wantHealth(t, router, "/metrics", http.StatusOK, "mld_frr_problems 2")

	harness.Check(t, feed.Signal(syscall.SIGTERM))
	manager.Want("STOPPING=1", "WATCHDOG=1")
	if code := feed.ExitCode(); code != 0 || !strings.Contains(feed.Log(), "stopping without a withdrawal") {
		t.Errorf("exit status %d, want 0 and the log's last line", code)
	}
}

func TestMLDOutlastsTheLogsReader(t *testing.T) {
	t.Parallel()
	for _, reader := range []string{"stalled", "gone"} {
		t.Run(reader, func(t *testing.T) {
			t.Parallel()
			readEnd, writeEnd, err := os.Pipe()
			harness.Check(t, err)
			defer readEnd.Close()
			defer writeEnd.Close()
			size, err := unix.FcntlInt(writeEnd.Fd(), unix.F_GETPIPE_SZ, 0)
			harness.Check(t, err)
			_, err = writeEnd.Write(make([]byte, size))
			harness.Check(t, err)
			if reader == "gone" {
				harness.Check(t, readEnd.Close())
			}

			router := harness.Namespace(t)
			_, host := cable(t, router, "lan0", routerAddress)
			wire := harness.TapMLD(t, host)
			cmd, _ := asService(t, append([]string{"run", "--interface=lan0", "--forwarding=off"}, quickTimers...)...)
			cmd.Stderr = writeEnd
			agent := harness.StartCommand(t, router, cmd)
			wire.Wait(2, harness.Queries(routerAddress, ""))
			if dropped := harness.Metric(t, router, "mld_log_lines_dropped_total"); (dropped > 0) != (reader == "gone") {
				t.Errorf("%v lines were dropped", dropped)
			}
			agent.Stop()
		})
	}
}
