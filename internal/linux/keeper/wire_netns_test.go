//go:build netns

package keeper

import (
	"net"
	"os/exec"
	"strings"
	"testing"
	"time"
)

// These tests play one side of hand-over format 1 with literal names and bytes. In an upgrade
// the other side is a released version, so none of the literals may change.
var format1Address = &net.UnixAddr{Net: "unixpacket", Name: "@mld-agent/keeper/7"}

func (r *rig) listenFormat1() (listener *net.UnixListener, listenerFD int) {
	r.Helper()
	r.check(r.ns.Do(func() (err error) {
		listener, err = net.ListenUnix(format1Address.Net, format1Address)
		return err
	}))
	r.Cleanup(func() { _ = listener.Close() })
	r.check(listener.SetDeadline(time.Now().Add(patience)))
	raw, err := listener.SyscallConn()
	r.check(err)
	r.check(raw.Control(func(fd uintptr) { listenerFD = int(fd) }))
	return listener, listenerFD
}

func (r *rig) dialFormat1() (conn *net.UnixConn) {
	r.Helper()
	r.check(r.ns.Do(func() (err error) {
		conn, err = net.DialUnix(format1Address.Net, nil, format1Address)
		return err
	}))
	r.Cleanup(func() { _ = conn.Close() })
	return conn
}

// claimWithAnswer has g claim the table from a keeper that sends the given message.
func (r *rig) claimWithAnswer(g *Guard, listener *net.UnixListener, b byte, fds ...int) (conn *net.UnixConn, tableFD int, err error) {
	r.Helper()
	answered := make(chan error, 1)
	go func() {
		var err error
		if conn, err = listener.AcceptUnix(); err == nil {
			err = writeByte(conn, b, fds...)
		}
		answered <- err
	}()
	tableFD, err = r.claim(g)
	r.check(<-answered)
	r.Cleanup(func() { _ = conn.Close() })
	return conn, tableFD, err
}

func TestKeeperSpeaksFormat1(t *testing.T) {
	r := newRig(t)
	_, listenerFD := r.listenFormat1()
	var keeper *exec.Cmd
	var agent *net.UnixConn
	r.check(r.ns.Do(func() (err error) {
		keeper, agent, err = spawn(longHold)
		return err
	}))
	r.killAtEnd(keeper)
	r.wantByte(agent, 'r', 0)
	r.check(writeByte(agent, 'h', r.tableFD(), listenerFD))
	r.wantByte(r.dialFormat1(), 'b', 0)

	r.check(agent.Close())
	successor := r.dialFormat1()
	fds := r.wantByte(successor, 'h', 2)
	r.wantSameSocket(fds[0], r.tableFD())
	r.wantSameSocket(fds[1], listenerFD)
	r.check(writeByte(successor, 'x'))
	r.wantCleanExit(keeper)
	r.wantReleased(false)
}

func TestGuardSpeaksFormat1(t *testing.T) {
	r := newRig(t)
	listener, listenerFD := r.listenFormat1()
	agent := r.newGuard()
	conn, tableFD, err := r.claimWithAnswer(agent, listener, 'h', r.tableFD(), listenerFD)
	r.check(err)
	r.wantSameSocket(tableFD, r.tableFD())
	r.wantSameSocket(agent.listenerFD, listenerFD)
	agent.Dismiss()
	r.wantByte(conn, 'x', 0)
}

func TestClaimNamesABadAnswer(t *testing.T) {
	r := newRig(t)
	listener, _ := r.listenFormat1()
	for _, test := range []struct {
		answer byte
		fds    []int
		want   string
	}{
		{'b', nil, "its agent is still running"},
		{'h', nil, "the descriptors did not arrive"},
		{'h', []int{r.tableFD()}, "the descriptors did not arrive"},
		{'?', nil, "unexpected message '?'"},
	} {
		_, _, err := r.claimWithAnswer(r.newGuard(), listener, test.answer, test.fds...)
		if err == nil || !strings.Contains(err.Error(), test.want) {
			t.Errorf("%q with %d descriptors: got %v, want %q", test.answer, len(test.fds), err, test.want)
		}
	}
}
