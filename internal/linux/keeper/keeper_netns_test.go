//go:build netns

package keeper

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"
	"golang.org/x/sys/unix"
)

func TestClaimFindsNoKeeperOfAnotherTable(t *testing.T) {
	r := newRig(t)
	r.startKeeper(r.newGuard(), r.tableFD(), longHold)
	if _, err := r.claim(NewGuard(testTable + 1)); !errors.Is(err, ErrNone) {
		t.Errorf("got %v, want ErrNone", err)
	}
}

func TestTableSocketPassesFromAgentToAgent(t *testing.T) {
	r := newRig(t)
	agent := r.newGuard()
	keeper := r.startKeeper(agent, r.tableFD(), longHold)
	for range 3 {
		agent.Close()
		agent = r.newGuard()
		tableFD, err := r.claim(agent)
		r.check(err)
		r.wantSameSocket(tableFD, r.tableFD())

		oldKeeper := keeper
		keeper = r.startKeeper(agent, tableFD, longHold)
		r.wantCleanExit(oldKeeper)
	}
	r.wantReleased(false)
}

func TestClaimIsRefusedWhileTheAgentRuns(t *testing.T) {
	r := newRig(t)
	first, second := r.newGuard(), r.newGuard()
	r.startKeeper(first, r.tableFD(), longHold)
	if _, err := r.claim(second); err == nil || !strings.Contains(err.Error(), "its agent is still running") || second.HasKeeper() {
		t.Fatalf("got %v, and HasKeeper is %t; want a refusal", err, second.HasKeeper())
	}
	first.Close()
	_, err := r.claim(second)
	r.check(err)
}

func TestRetiredKeeperLeavesTheTableAlone(t *testing.T) {
	r := newRig(t)
	agent := r.newGuard()
	keeper := r.startKeeper(agent, r.tableFD(), 0)
	agent.Dismiss()
	if agent.HasKeeper() {
		t.Error("HasKeeper is true after Dismiss")
	}
	r.wantCleanExit(keeper)
	r.wantReleased(false)
}

func TestTableIsReleasedAfterTheHoldTime(t *testing.T) {
	const hold = 500 * time.Millisecond
	r := newRig(t)
	agent := r.newGuard()
	keeper := r.startKeeper(agent, r.tableFD(), hold)
	gone := time.Now()
	agent.Close()
	r.wantCleanExit(keeper)
	if held := time.Since(gone); held < hold {
		t.Errorf("the table was held for %v, want %v", held, hold)
	}
	r.wantReleased(true)
}

func TestFailedSuccessorDoesNotRenewTheHoldTime(t *testing.T) {
	const hold = 3 * time.Second
	r := newRig(t)
	first, successor := r.newGuard(), r.newGuard()
	keeper := r.startKeeper(first, r.tableFD(), hold)
	first.Close()
	_, err := r.claim(successor)
	r.check(err)

	r.check(r.far.SetReadDeadline(time.Now().Add(hold + exitGrace)))
	if n, _ := r.far.Read(make([]byte, 1)); n != 0 {
		t.Fatal("the table was released while the successor ran")
	}
	r.check(r.far.SetReadDeadline(time.Time{}))
	gone := time.Now()
	successor.Close()
	r.wantCleanExit(keeper)
	if held := time.Since(gone); held >= hold {
		t.Errorf("the table was held for another %v", held)
	}
	r.wantReleased(true)
}

func TestStoppedKeeperReleasesOnlyATableWithoutAgent(t *testing.T) {
	for name, agentGone := range map[string]bool{"agent gone": true, "agent running": false} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			agent := r.newGuard()
			keeper := r.startKeeper(agent, r.tableFD(), longHold)
			if agentGone {
				agent.Close()
			}
			r.check(keeper.Process.Signal(unix.SIGTERM))
			r.wantCleanExit(keeper)
			r.wantReleased(agentGone)
		})
	}
}

func TestKeepReplacesAKilledKeeper(t *testing.T) {
	r := newRig(t)
	agent, successor := r.newGuard(), r.newGuard()
	core, logs := observer.New(zap.InfoLevel)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	done := make(chan error, 1)
	go func() {
		done <- r.ns.Do(func() error {
			agent.Keep(ctx, r.tableFD(), patience, zap.New(core), func() {})
			return nil
		})
	}()
	awaitKeeper := func(n int) (pid int) {
		for end := time.Now().Add(patience); time.Now().Before(end); time.Sleep(10 * time.Millisecond) {
			if started := logs.FilterMessage("keeper started").All(); len(started) >= n {
				pid, _ := started[n-1].ContextMap()["pid"].(int64)
				if pid > 0 {
					return int(pid)
				}
			}
		}
		t.Fatalf("keeper %d was not started: %v", n, logs.All())
		return 0
	}
	r.check(unix.Kill(awaitKeeper(1), unix.SIGKILL))
	awaitKeeper(2)
	cancel()
	r.check(<-done)
	agent.Close()

	tableFD, err := r.claim(successor)
	r.check(err)
	r.wantSameSocket(tableFD, r.tableFD())
	successor.Dismiss()
}
