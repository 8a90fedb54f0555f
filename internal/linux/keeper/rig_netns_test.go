//go:build netns

package keeper

import (
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mld-agent/mld-agent/internal/lab/netlab"
)

const (
	testTable = 7
	// longHold is a hold time that no test reaches.
	longHold = 5 * time.Minute
	// releaseMark is what a test's keeper writes to the table's socket to release the table.
	releaseMark = "released"
)

// TestMain plays the agent's keeper command too, because a Guard starts the running program.
func TestMain(m *testing.M) {
	if len(os.Args) != 3 || os.Args[1] != Command {
		m.Run()
	} else if runKeeper(os.Args[2]) != nil {
		os.Exit(1)
	}
}

func runKeeper(holdTime string) error {
	hold, err := time.ParseDuration(holdTime)
	if err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), unix.SIGTERM)
	defer stop()
	return Run(ctx, hold, func(tableFD int) error {
		_, err := unix.Write(tableFD, []byte(releaseMark))
		return err
	})
}

// rig is a network namespace, and a socket pair whose one end stands for the table's socket.
// The other end shows what a keeper writes to it.
type rig struct {
	*testing.T
	ns    *netlab.Namespace
	table *os.File
	far   *net.UnixConn
}

func newRig(t *testing.T) *rig {
	t.Helper()
	t.Parallel()
	r := &rig{T: t}
	var err error
	r.ns, err = netlab.NewNamespace()
	r.check(err)
	t.Cleanup(r.ns.Close)
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	r.check(err)
	r.table = os.NewFile(uintptr(pair[0]), "the table's socket")
	r.far, err = connection(pair[1])
	r.check(err)
	t.Cleanup(func() { _, _ = r.table.Close(), r.far.Close() })
	return r
}

func (r *rig) check(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) tableFD() int { return int(r.table.Fd()) }

func (r *rig) newGuard() *Guard {
	g := NewGuard(testTable)
	r.Cleanup(g.Close)
	return g
}

// startKeeper has g start a keeper process, which does not outlive the test.
func (r *rig) startKeeper(g *Guard, tableFD int, hold time.Duration) (cmd *exec.Cmd) {
	r.Helper()
	r.check(r.ns.Do(func() (err error) {
		cmd, err = g.replace(tableFD, hold)
		return err
	}))
	r.killAtEnd(cmd)
	return cmd
}

func (r *rig) killAtEnd(cmd *exec.Cmd) {
	r.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
}

// claim is Claim in the rig's namespace. The descriptor is closed when the test ends.
func (r *rig) claim(g *Guard) (tableFD int, err error) {
	err = r.ns.Do(func() (err error) {
		tableFD, err = g.Claim()
		return err
	})
	if err == nil {
		r.Cleanup(func() { _ = unix.Close(tableFD) })
	}
	return tableFD, err
}

func (r *rig) wantSameSocket(got, want int) {
	r.Helper()
	var a, b unix.Stat_t
	r.check(unix.Fstat(got, &a))
	r.check(unix.Fstat(want, &b))
	if a.Ino != b.Ino {
		r.Errorf("got socket %d, want socket %d", a.Ino, b.Ino)
	}
}

func (r *rig) wantCleanExit(keeper *exec.Cmd) {
	r.Helper()
	timer := time.AfterFunc(patience, func() { _ = keeper.Process.Kill() })
	defer timer.Stop()
	if err := keeper.Wait(); err != nil {
		r.Fatalf("the keeper did not exit cleanly within %v: %v", patience, err)
	}
}

// wantReleased checks whether a keeper that has exited released the table first.
func (r *rig) wantReleased(want bool) {
	r.Helper()
	r.check(unix.Shutdown(r.tableFD(), unix.SHUT_WR))
	written, err := io.ReadAll(r.far)
	r.check(err)
	if got := string(written) == releaseMark; got != want {
		r.Errorf("the table was released: %t, want %t", got, want)
	}
}

// wantByte reads one message without the package's own decoder, and returns its descriptors.
func (r *rig) wantByte(conn *net.UnixConn, want byte, descriptorCount int) (fds []int) {
	r.Helper()
	data, control := make([]byte, 64), make([]byte, 256)
	r.check(conn.SetReadDeadline(time.Now().Add(patience)))
	n, controlLength, _, _, err := conn.ReadMsgUnix(data, control)
	r.check(err)
	messages, err := unix.ParseSocketControlMessage(control[:controlLength])
	r.check(err)
	for _, m := range messages {
		rights, err := unix.ParseUnixRights(&m)
		r.check(err)
		fds = append(fds, rights...)
	}
	for _, fd := range fds {
		r.Cleanup(func() { _ = unix.Close(fd) })
	}
	if n != 1 || data[0] != want || len(fds) != descriptorCount {
		r.Fatalf("got %q with %d descriptors, want %q with %d", data[:n], len(fds), want, descriptorCount)
	}
	return fds
}

// writeByte sends one message without the package's own encoder.
func writeByte(conn *net.UnixConn, b byte, fds ...int) error {
	var control []byte
	if len(fds) > 0 {
		control = unix.UnixRights(fds...)
	}
	if _, _, err := conn.WriteMsgUnix([]byte{b}, control, nil); err != nil {
		return fmt.Errorf("send %q: %w", b, err)
	}
	return nil
}
