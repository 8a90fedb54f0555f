//go:build guest

// Package soak_test mixes churn, flaps, reloads, restarts, pauses, stray queries, a greedy host and
// stalled subscribers. It checks that a listener who stays is never pruned, and that in the end
// everyone agrees. MLD_SOAK_ROUNDS and MLD_SOAK_SEED choose a longer or another run.
package soak_test

import (
	"math/rand/v2"
	"net/netip"
	"os"
	"strconv"
	"syscall"
	"testing"
	"time"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/test/harness"
)

const (
	stepsPerHalf = 60
	stepGap      = 40 * time.Millisecond
	crowd        = 700                     // groups that one step adds, and that then time out
	maxGroups    = 1500                    // on each link, which the greedy host exceeds
	lifetime     = 4500 * time.Millisecond // of a report, by the agent's own timers
)

func setting(t *testing.T, name string) int {
	text := os.Getenv(name)
	if text == "" {
		return 1
	}
	value, err := strconv.Atoi(text)
	harness.Check(t, err)
	return value
}

// A restart would hide a leak, so each round has a half with restarts, and then one without, before
// and after which the process is measured.
func TestSoak(t *testing.T) {
	w := newWorld(t, rand.New(rand.NewPCG(uint64(setting(t, "MLD_SOAK_SEED")), 0)))
	steady := []func(){w.churn, w.churn, w.churn, w.churn, w.churn, w.churn, w.crowdIn, w.flap, w.reload, w.stall, w.passBy, w.grab}
	for round := range setting(t, "MLD_SOAK_ROUNDS") {
		w.stray()
		for step := range stepsPerHalf {
			if step%(stepsPerHalf/2) == stepsPerHalf/4 {
				w.restart(step < stepsPerHalf/2)
			}
			w.step(steady)
		}
		w.waitAgreement()
		before := w.usage()
		w.stray()
		for step := range stepsPerHalf {
			switch step {
			case stepsPerHalf / 3:
				w.pause(time.Duration(w.random.Int64N(int64(time.Second))))
			case 2 * stepsPerHalf / 3:
				w.pause(lifetime + time.Second/2)
			}
			w.step(steady)
		}
		w.waitAgreement()
		w.waitUsage(before)
		t.Logf("round %d: all agree on %d entries; %+v", round+1, len(w.wanted()), before)
	}
}

func (w *world) step(actions []func()) {
	pick(w, actions)()
	time.Sleep(stepGap) // This paces the load, and waits for nothing.
}

func pick[T any](w *world, from []T) T { return from[w.random.IntN(len(from))] }

// churn gives a host a new filter for a group.
func (w *world) churn() {
	l, group, source := pick(w, w.lans), pick(w, groups), pick(w, sources)
	if old := l.joins[group]; old != nil {
		old.listener.Leave()
		delete(l.joins, group)
	}
	switch w.random.IntN(4) {
	case 0:
		l.joins[group] = &join{exclude: true, listener: harness.Join(w.t, l.host, group)}
	case 1:
		l.joins[group] = &join{exclude: true, source: source, listener: harness.Join(w.t, l.host, group, source)}
	case 2:
		l.joins[group] = &join{source: source, listener: harness.JoinSources(w.t, l.host, group, source)}
	}
}

// crowdIn reports many groups that nobody will answer for.
func (w *world) crowdIn() { w.reportMany("fe80::200", 0x5, crowd) }

// grab has a greedy host ask for more groups than a link may hold, routable or not.
func (w *world) grab() { w.reportMany("fe80::666", pick(w, []byte{0x2, 0x5}), maxGroups+100) }

func (w *world) reportMany(host string, scope byte, count int) {
	records, tag := make([]mld.Record, count), byte(w.random.Uint32())
	for n := range records {
		records[n] = mld.Record{Type: mld.IsExclude, Group: netip.AddrFrom16([16]byte{0xff, 0x10 | scope, 13: tag, byte(n >> 8), byte(n)})}
	}
	l := pick(w, w.lans)
	for _, report := range mld.AppendReports(nil, records, 1500) {
		harness.Check(w.t, l.tap.Inject(report.Packet(netip.MustParseAddr(host))))
	}
}

// stray sends a query with absurd timers, from a new address that wins the election. One query of
// an ordinary router follows, or the agent would rightly wait minutes for the stray's next.
// Nothing changes until the takeover, as a group that is reported meanwhile may be kept for minutes.
func (w *world) stray() {
	query := mld.Message{
		Type: mld.QueryV2, Group: pick(w, []netip.Addr{{}, netip.MustParseAddr(steadyGroup)}), Robustness: pick(w, []int{1, 7}),
		QueryInterval:    pick(w, []time.Duration{time.Second, mld.MaxQueryInterval}),
		MaxResponseDelay: pick(w, []time.Duration{time.Second, mld.MaxResponseDelayV2}),
	}
	ordinary := mld.Message{Type: mld.QueryV2, Robustness: 2, QueryInterval: 2 * time.Second, MaxResponseDelay: 500 * time.Millisecond}
	l := pick(w, w.lans)
	w.agent.WaitQuerier(l.router.Name, routerAddress)
	w.lastStray = w.lastStray.Prev()
	harness.Check(w.t, l.tap.Inject(query.Packet(w.lastStray)))
	harness.Check(w.t, l.tap.Inject(ordinary.Packet(netip.MustParseAddr(rivalAddress))))
	w.agent.WaitInterface(l.router.Name, "deposed", func(i *mldv1.Interface) bool { return !i.GetStatus().GetIsQuerier() })
	w.agent.WaitQuerier(l.router.Name, routerAddress)
}

// pause stops the agent for a time, while the hosts go on.
func (w *world) pause(length time.Duration) {
	const changes = 4
	harness.Check(w.t, w.agent.Signal(syscall.SIGSTOP))
	for range changes {
		w.churn()
		time.Sleep(length / changes)
	}
	harness.Check(w.t, w.agent.Signal(syscall.SIGCONT))
}

func (w *world) flap() {
	l := pick(w, w.lans)
	harness.Check(w.t, l.router.SetDown())
	harness.Check(w.t, l.router.SetUp())
	harness.Check(w.t, l.router.WaitRunning())
	harness.Check(w.t, l.host.WaitRunning())
	harness.Check(w.t, l.router.AddAddress(netip.PrefixFrom(l.router.LinkLocal, 64)))
}

// reload changes the denied group. One time in three a bad file comes first.
func (w *world) reload() {
	if w.random.IntN(3) == 0 {
		w.writeConfig("not a group")
		harness.Check(w.t, w.agent.Signal(syscall.SIGHUP))
	}
	w.denied = pick(w, groups)
	w.writeConfig(w.denied)
	w.agent.CLI("reload")
}

func (w *world) restart(kill bool) {
	if kill {
		w.agent.Kill()
	} else {
		w.agent.Stop()
	}
	w.agent.Restart()
}

// stall has a subscriber stop reading, or go on.
func (w *world) stall() {
	s := pick(w, w.subscribers)
	s.stalled.Store(!s.stalled.Load())
}

// passBy is a client that comes and goes.
func (w *world) passBy() {
	w.agent.CLI("show", pick(w, []string{"groups", "routes", "listeners", "statistics"}))
}
