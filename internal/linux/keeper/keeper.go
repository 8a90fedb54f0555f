// Package keeper lets the kernel's multicast table outlive an agent.
//
// The kernel forwards for as long as the socket that owns the table is open. A
// keeper is a small process that holds a duplicate of it, and hands it to the
// next agent. Run is that process, and Guard is the agent's side.
package keeper

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"time"
)

const (
	// Command is the agent's subcommand that calls Run. Its argument is the hold time.
	Command = "keeper"

	agentFD = 3 // the first of exec.Cmd.ExtraFiles
	// exitGrace is how long a claimant waits for the present agent to finish exiting.
	exitGrace = 250 * time.Millisecond
)

type keeper struct {
	descriptors
	hold time.Duration

	// agent delivers whether the present agent retired the keeper before it went.
	// It is nil while there is none.
	agentGone chan bool
	// expiry is set when the first agent goes. Successors that fail before they
	// start a keeper of their own do not put it off.
	expiry time.Time
}

// Run is the keeper. If ctx ends while there is no agent, or none comes for the
// hold time, it calls release with the table's socket.
func Run(ctx context.Context, hold time.Duration, release func(tableFD int) error) error {
	agent, err := connection(agentFD)
	if err != nil {
		return fmt.Errorf("a keeper is started by 'run --graceful-restart', not by hand: %w", err)
	}
	_ = os.WriteFile("/proc/self/comm", []byte("mld-keeper"), 0) // or else ps shows "exe"
	if err := send(agent, ready); err != nil {
		return err
	}
	k := &keeper{hold: hold}
	if _, k.descriptors, err = receive(agent); err != nil {
		return err
	}
	file := os.NewFile(uintptr(k.listenerFD), "the keeper's socket")
	defer func() { _ = file.Close() }()
	listener, err := net.FileListener(file)
	if err != nil {
		return err
	}
	unixListener, ok := listener.(*net.UnixListener)
	if !ok {
		return errors.New("the keeper's socket is not a Unix socket")
	}
	defer func() { _ = listener.Close() }()
	claimants := make(chan *net.UnixConn)
	go accept(unixListener, claimants)
	k.attach(agent)
	if abandoned := k.serve(ctx, claimants); abandoned {
		return release(k.tableFD)
	}
	return nil
}

func accept(listener *net.UnixListener, claimants chan<- *net.UnixConn) {
	for {
		switch conn, err := listener.AcceptUnix(); {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil: // out of memory or descriptors
			time.Sleep(exitGrace)
		case checkPeer(conn) != nil:
			_ = conn.Close()
		default:
			claimants <- conn
		}
	}
}

// serve reports whether the table has been left without an agent.
func (k *keeper) serve(ctx context.Context, claimants <-chan *net.UnixConn) (abandoned bool) {
	for {
		var expired <-chan time.Time
		if k.agentGone == nil {
			expired = time.After(time.Until(k.expiry))
		}
		select {
		case retired := <-k.agentGone:
			if retired {
				return false
			}
			k.detach()
		case claimant := <-claimants:
			if retired := k.awaitExit(); retired {
				return false
			}
			k.answer(claimant)
		case <-expired:
			return true
		case <-ctx.Done():
			return !k.awaitExit() && k.agentGone == nil
		}
	}
}

// awaitExit settles the race between an agent's end and whatever follows from it.
func (k *keeper) awaitExit() (retired bool) {
	if k.agentGone != nil {
		select {
		case retired = <-k.agentGone:
			k.detach()
		case <-time.After(exitGrace):
		}
	}
	return retired
}

func (k *keeper) answer(claimant *net.UnixConn) {
	if k.agentGone != nil {
		_ = send(claimant, busy)
	} else if sendDescriptors(claimant, k.descriptors) == nil {
		k.attach(claimant)
		return
	}
	_ = claimant.Close()
}

func (k *keeper) attach(conn *net.UnixConn) {
	gone := make(chan bool, 1)
	k.agentGone = gone
	go func() {
		m, _, _ := receive(conn)
		_ = conn.Close()
		gone <- m == retire
	}()
}

func (k *keeper) detach() {
	k.agentGone = nil
	if k.expiry.IsZero() {
		k.expiry = time.Now().Add(k.hold)
	}
}
