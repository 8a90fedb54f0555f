//go:build netns

// Package terminal_test runs mld-agent top under a shell in tmux.
package terminal_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/test/harness"
)

const title = "mld-agent top  "

func TestMain(m *testing.M) { harness.RunSideBySide(m, 4) }

// desk is an agent with a listener, and a terminal in which top shows it.
type desk struct {
	t     *testing.T
	agent *harness.Agent
	ns    *netlab.Namespace
	host  *netlab.Interface
	dir   string
}

func newDesk(t *testing.T) *desk {
	t.Parallel()
	d := &desk{t: t, ns: harness.Namespace(t), dir: filepath.Dir(harness.SocketPath(t))}
	_, d.host = harness.Connect(t, harness.End(d.ns, "lan0", "fe80::10"), harness.End(harness.Namespace(t), "eth0", "fe80::100"))
	d.agent = harness.StartAgent(t, d.ns, "--interface=lan*", "--interface=wan0", "--forwarding=off", "--query-response-interval=500ms")
	harness.Join(t, d.host, "ff1e::1")
	d.tmux("new-session", "-d", "-x80", "-y24", "env", "PS1=ready> ", "HISTFILE=", "bash", "--norc", "--noediting")
	t.Cleanup(func() {
		if t.Failed() {
			t.Log("the screen:\n" + d.screen())
		}
		d.tmux("kill-server")
	})
	d.waitFor("ready>")
	script := fmt.Sprintf("echo $$ >%s/pid; exec %q top --socket %s", d.dir, harness.Binary(t), d.agent.Socket)
	harness.Check(t, os.WriteFile(d.dir+"/top", []byte(script), 0o600))
	d.enter("modes=$(stty -g)")
	d.start()
	return d
}

func (d *desk) start() {
	d.t.Helper()
	d.enter("sh " + d.dir + "/top")
	d.waitFor(title, "ff1e::1  any     lan0")
}

// tmux talks to a server of the test's own.
func (d *desk) tmux(args ...string) string {
	d.t.Helper()
	output, err := exec.Command("tmux", append([]string{"-f", os.DevNull, "-S", d.dir + "/tmux"}, args...)...).CombinedOutput()
	if err != nil {
		d.t.Fatalf("tmux %v: %v: %s", args, err, output)
	}
	return string(output)
}

func (d *desk) screen() string    { return d.tmux("capture-pane", "-p") }
func (d *desk) enter(line string) { d.tmux("send-keys", line, "Enter") }

func (d *desk) waitFor(texts ...string) {
	d.t.Helper()
	for _, text := range texts {
		harness.Eventually(d.t, "the screen to show "+text, func() bool { return strings.Contains(d.screen(), text) })
	}
}

func (d *desk) signal(signal unix.Signal) {
	text, err := os.ReadFile(d.dir + "/pid")
	harness.Check(d.t, err)
	pid, err := strconv.Atoi(strings.TrimSpace(string(text)))
	harness.Check(d.t, err)
	harness.Check(d.t, unix.Kill(pid, signal))
}

// wantShell requires the terminal as it was before top, and an exit status.
func (d *desk) wantShell(status int) {
	d.t.Helper()
	harness.Eventually(d.t, "the normal screen, with a cursor and wrapping", func() bool {
		return d.tmux("display-message", "-p", "#{alternate_on}#{cursor_flag}#{wrap_flag} #{pane_current_command}") == "011 bash\n"
	})
	d.enter(`status=$?; [ "$modes" = "$(stty -g)" ] && echo "restored with $status"`)
	d.waitFor(fmt.Sprint("restored with ", status))
	d.enter(`printf '\33[H\33[2J'`)
	harness.Eventually(d.t, "an empty screen", func() bool { return !strings.Contains(d.screen(), "restored") })
}

func TestEveryWayOutRestoresTheTerminal(t *testing.T) {
	d := newDesk(t)
	for n, leave := range []func(){
		func() { d.tmux("send-keys", "q") },
		func() { d.tmux("send-keys", "C-c") },
		func() { d.signal(unix.SIGTERM) },
		func() { d.signal(unix.SIGHUP) },
	} {
		if n > 0 {
			d.start()
		}
		leave()
		d.wantShell(0)
	}
}

func TestSuspendAndResume(t *testing.T) {
	const stopped = 128 + int(unix.SIGSTOP)
	d := newDesk(t)
	for _, suspend := range []func(){func() { d.tmux("send-keys", "C-z") }, func() { d.signal(unix.SIGTSTP) }} {
		suspend()
		d.wantShell(stopped)
		d.enter("fg")
		d.waitFor(title)
	}
	d.tmux("send-keys", "C-z")
	d.wantShell(stopped)
	d.enter("bg; kill %1; wait %1")
	d.wantShell(0)
}

func TestViewFollowsEventsAndARestart(t *testing.T) {
	d := newDesk(t)
	d.waitFor("forwarding is off", "wan0: ")
	harness.JoinSources(t, d.host, "ff3e::1", "2001:db8::a")
	d.waitFor("ff3e::1  2001:db8::a  lan0", "ff3e::1 from 2001:db8::a  fe80::100")
	d.agent.Kill()
	d.waitFor("no answer from the agent")
	if strings.Contains(d.screen(), "ff1e::1") {
		t.Error("the screen shows the streams of an agent that is gone")
	}
	d.agent.Restart()
	d.waitFor("ff3e::1  2001:db8::a  lan0")
	if screen := d.screen(); strings.Count(screen, title) != 1 || !strings.HasPrefix(screen, title) {
		t.Error("the view is not redrawn in place")
	}
	t.Log(d.screen())
}

func TestViewFollowsTheWindow(t *testing.T) {
	d := newDesk(t)
	for _, size := range []struct{ width, height, want string }{
		{"20", "5", "mld-agent top  "}, {"2", "1", "m>"}, {"12", "3", "mld-agent t>\nGROUP    SO>\nff1e::1  an>"}, {"120", "40", "(q quits)"},
	} {
		d.tmux("resize-window", "-x", size.width, "-y", size.height)
		d.waitFor(size.want)
	}
}

func TestNameCannotControlTheTerminal(t *testing.T) {
	d := newDesk(t)
	harness.Output(t, d.ns, "ip", "link", "add", "lan\x1b[2J\a", "type", "veth", "peer", "name", "other")
	d.waitFor("lan%1B%5B2J%07", title)
}
