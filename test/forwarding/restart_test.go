//go:build guest

package forwarding_test

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/test/harness"
)

// graceful makes learning last 1.5 s.
var graceful = []string{"--graceful-restart", "--query-response-interval=500ms", "--startup-query-interval=1s"}

var keeperLine = regexp.MustCompile(`keeper started.*?pid\D+(\d+)`)

// keeperProcess is held by a pidfd, as it is no child of the test.
type keeperProcess int

// nthKeeper waits for the agent's nth keeper, which ends with the test at the latest.
func nthKeeper(t *testing.T, agent *harness.Agent, n int) keeperProcess {
	t.Helper()
	var lines [][]string
	harness.Eventually(t, "a keeper", func() bool {
		lines = keeperLine.FindAllStringSubmatch(agent.Log(), -1)
		return len(lines) >= n
	})
	pid, err := strconv.Atoi(lines[n-1][1])
	harness.Check(t, err)
	fd, err := unix.PidfdOpen(pid, 0)
	harness.Check(t, err)
	t.Cleanup(func() {
		agent.Kill()
		_ = keeperProcess(fd).signal(unix.SIGKILL)
		_ = unix.Close(fd)
	})
	return keeperProcess(fd)
}

func (k keeperProcess) signal(signal unix.Signal) error {
	return unix.PidfdSendSignal(int(k), signal, nil, 0)
}

func (k keeperProcess) ended() bool {
	n, _ := unix.Poll([]unix.PollFd{{Fd: int32(k), Events: unix.POLLIN}}, 0)
	return n > 0
}

// flow is a numbered stream that runs throughout a test, and a host that gets it.
type flow struct {
	t      *testing.T
	source netip.Addr
	sender *netlab.Sender
	wire   *netlab.Receiver
	first  int // Before it had an entry, the kernel held only a burst.
}

func startFlow(t *testing.T, from, to cable, source, group string) *flow {
	t.Helper()
	f := &flow{t: t, source: netip.MustParseAddr(source), wire: harness.Observe(t, to.host, group)}
	f.sender = harness.Send(t, from.host, netlab.Stream{Source: f.source, Group: netip.MustParseAddr(group), Count: 10000})
	harness.Eventually(t, "the stream to start", func() bool { return len(f.wire.From(f.source)) > burst })
	f.first = f.sender.Next()
	f.wantUnbroken()
	return f
}

// wantUnbroken waits for fresh packets, and requires each one since the first, once.
func (f *flow) wantUnbroken() {
	f.t.Helper()
	next := f.sender.Next()
	harness.Eventually(f.t, "the stream", func() bool { return len(f.wire.From(f.source).Since(next)) >= 10 })
	if got := f.wire.From(f.source).Since(f.first); len(got.Gaps())+len(got.Duplicates()) > 0 {
		f.t.Fatalf("of %d packets, lost %v and duplicated %v", len(got), got.Gaps(), got.Duplicates())
	}
}

func (f *flow) waitStopped() {
	f.t.Helper()
	harness.Eventually(f.t, "the stream to stop", func() bool {
		return f.sender.Next()-slices.Max(f.wire.From(f.source)) > 30
	})
}

func (r *rig) waitLearned() {
	r.t.Helper()
	for _, name := range []string{"lan0", "lan1"} {
		r.WaitInterface(name, "the end of learning", func(i *mldv1.Interface) bool {
			return client.State(i.GetStatus().GetState()) == client.StateUp && !i.GetStatus().GetLearning()
		})
	}
}

func (r *rig) tablesAreEmpty() bool {
	return r.kernelRows("ip6_mr_vif")+r.kernelRows("ip6_mr_cache") == 0
}

func TestRestartLosesNothingAndSweeps(t *testing.T) {
	t.Parallel()
	r := newRig(t, graceful...)
	harness.Join(t, r.lan0.host, group)
	leaver := harness.JoinSources(t, r.lan1.host, ssmGroup, sourceB)
	r.WaitView(joined("lan0"), "lan1 ("+sourceB+", "+ssmGroup+")")
	kept, left := startFlow(t, r.wan, r.lan0, sourceA, group), startFlow(t, r.wan, r.lan1, sourceB, ssmGroup)

	for n, end := range []func(){func() { r.Kill() }, func() { r.Stop() }} {
		old := nthKeeper(t, r.Agent, 1)
		end()
		if n == 1 {
			leaver.Leave()
		}
		kept.wantUnbroken()
		left.wantUnbroken()
		r.Restart()
		harness.Eventually(t, "the old keeper to retire", old.ended)
		r.waitLearned()
		kept.wantUnbroken()
	}
	nthKeeper(t, r.Agent, 1)
	left.waitStopped()
	kept.wantUnbroken()
}

func TestReadyWaitsForTheKeeper(t *testing.T) {
	t.Parallel()
	const readyLine = "\tready\n"
	r := newRig(t, graceful...)
	nthKeeper(t, r.Agent, 1)
	r.WaitLog(readyLine)
	if before, _, _ := strings.Cut(r.Log(), readyLine); !keeperLine.MatchString(before) {
		t.Fatal("the agent was ready before it had a keeper")
	}
}

func TestHoldTimeEndsForwarding(t *testing.T) {
	t.Parallel()
	const hold = 3 * time.Second
	r := newRig(t, append(graceful, "--graceful-restart-hold-time="+hold.String())...)
	harness.Join(t, r.lan0.host, group)
	stream := startFlow(t, r.wan, r.lan0, sourceA, group)
	harness.Check(t, nthKeeper(t, r.Agent, 1).signal(unix.SIGKILL))
	replacement := nthKeeper(t, r.Agent, 2)

	killed := time.Now()
	r.Kill()
	stream.wantUnbroken()
	harness.Eventually(t, "the keeper to end", replacement.ended)
	if held := time.Since(killed); held < hold || !r.tablesAreEmpty() {
		t.Fatalf("the keeper ended after %v; the tables are empty: %t", held, r.tablesAreEmpty())
	}
	stream.waitStopped()
}

func TestEndingAtOnce(t *testing.T) {
	t.Parallel()
	r := newRig(t, graceful...)
	keeper := nthKeeper(t, r.Agent, 1)
	second := harness.Start(t, r.ns, harness.Binary(t), "run", "--graceful-restart", "--interface=lan0", "--socket", harness.SocketPath(t))
	harness.WantFailure(t, second, 1, "another program", "still running")
	r.Stop()
	if r.tablesAreEmpty() {
		t.Fatal("the table went with the agent")
	}
	harness.Check(t, keeper.signal(unix.SIGTERM))
	harness.Eventually(t, "the keeper to end", keeper.ended)
	if !r.tablesAreEmpty() {
		t.Fatal("the table outlasts the keeper")
	}

	r.Restart()
	keeper = nthKeeper(t, r.Agent, 1)
	r.Kill()
	harness.StartAgent(t, r.ns, "--interface=lan0").WaitState("lan0", client.StateUp, "")
	harness.Eventually(t, "the keeper to end", keeper.ended)
	if rows := r.kernelRows("ip6_mr_vif"); rows != 1 {
		t.Fatalf("an agent with one interface has %d in the kernel", rows)
	}
}

// asNobody runs f in ns, on a thread whose effective user is not the agent's.
func asNobody(t *testing.T, ns *netlab.Namespace, f func() error) {
	t.Helper()
	const nobody, unchanged = 65534, ^uintptr(0)
	become := func(uid uintptr) error {
		if _, _, errno := unix.RawSyscall(unix.SYS_SETRESUID, unchanged, uid, unchanged); errno != 0 {
			return os.NewSyscallError("setresuid", errno)
		}
		return nil
	}
	harness.Check(t, ns.Do(func() error { return errors.Join(become(nobody), f(), become(0)) }))
}

func TestKeeperAndAgentTrustNoOtherUser(t *testing.T) {
	t.Parallel()
	const address = "@mld-agent/keeper/254"
	ns := harness.Namespace(t)
	var foreign net.Listener
	asNobody(t, ns, func() (err error) {
		foreign, err = net.Listen("unixpacket", address)
		return err
	})
	agent := harness.StartAgent(t, ns, "--graceful-restart", "--interface=lan0")
	agent.WaitLog("cannot start a keeper")
	second := harness.Start(t, ns, harness.Binary(t), "run", "--interface=lan0", "--socket", harness.SocketPath(t))
	harness.WantFailure(t, second, 1, "belongs to user 65534")
	harness.Check(t, foreign.Close())

	nthKeeper(t, agent, 1)
	agent.Kill()
	var caller net.Conn
	asNobody(t, ns, func() (err error) {
		caller, err = net.Dial("unixpacket", address)
		return err
	})
	defer func() { _ = caller.Close() }()
	harness.Check(t, caller.SetDeadline(time.Now().Add(harness.Patience)))
	if _, err := caller.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Fatalf("another user's call ended with %v, want EOF", err)
	}
}

func TestProxyRestartSendsNoFalseLeave(t *testing.T) {
	t.Parallel()
	const goneGroup, proxyAddress = "ff3e::8000:2", "fe80::10"
	r := &rig{t: t, ns: harness.Namespace(t)}
	r.wan, r.lan0, r.lan1 = r.connect("wan0"), r.connect("lan0"), r.connect("lan1")
	upstream, slowHost := harness.TapMLD(t, r.wan.host), harness.TapMLD(t, r.lan0.host)
	r.Agent = harness.StartAgent(t, r.ns, append(graceful, "--upstream=wan0", "--interface=lan*", "--startup-query-interval=3s")...)
	records := func(group string, match func(mld.Record) bool) func(harness.Heard) bool {
		return func(h harness.Heard) bool {
			return h.Source.String() == proxyAddress &&
				slices.ContainsFunc(h.Records, func(r mld.Record) bool { return r.Group.String() == group && match(r) })
		}
	}
	narrows := func(r mld.Record) bool {
		return r.Type == mld.Block || r.Type == mld.ToInclude || (r.Type == mld.ToExclude || r.Type == mld.IsExclude) && len(r.Sources) > 0
	}

	// Of two hosts on lan0, the one that excludes source A will be the first to answer.
	r.waitLearned()
	slowHost.Send("fe80::101", harness.Report(mld.IsExclude, group))
	leaver := harness.JoinSources(t, r.lan1.host, goneGroup, sourceB)
	kept, left := startFlow(t, r.wan, r.lan0, sourceA, group), startFlow(t, r.wan, r.lan1, sourceB, goneGroup)

	for n, end := range []func(){func() { r.Stop() }, func() { r.Kill() }} {
		nthKeeper(t, r.Agent, 1)
		end()
		if n == 1 {
			leaver.Leave()
		}
		seeds := records(group, func(r mld.Record) bool { return r.Type == mld.Allow })
		joins := records(group, func(r mld.Record) bool { return r.Type == mld.ToExclude })
		seeded, joinsBefore := len(upstream.Heard(seeds)), len(upstream.Heard(joins))
		r.Restart()
		upstream.Wait(seeded+1, seeds)
		slowHost.Send("fe80::102", harness.Report(mld.IsExclude, group, sourceA))
		upstream.Wait(joinsBefore+1, joins)
		slowHost.Send("fe80::101", harness.Report(mld.IsExclude, group))
		if early := upstream.Heard(records(goneGroup, narrows)); len(early) > 0 {
			t.Fatalf("a leave before the end of learning: %+v", early[0].Records)
		}
		r.waitLearned()
	}
	nthKeeper(t, r.Agent, 1)
	upstream.Wait(1, records(goneGroup, narrows))
	left.waitStopped()
	kept.wantUnbroken()
	if leaves := upstream.Heard(records(group, narrows)); len(leaves) > 0 {
		t.Fatalf("a false leave: %+v", leaves[0].Records)
	}
}
