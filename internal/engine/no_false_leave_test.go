package engine_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/engine/enginetest"
	"github.com/mld-agent/mld-agent/internal/mld"
)

// faithfulLink is lan0 with one host that answers every query at the last moment,
// and perhaps a real querier.
type faithfulLink struct {
	hostRig
	random    *rand.Rand
	story     []string
	answerAt  deadline.Time
	querierAt deadline.Time // of the real querier's next query
	timers    mld.Timers    // the real querier's
	waiting   []func()      // packets in the socket of a paused agent
	paused    bool
}

var (
	channel     = enginetest.Group(2)
	realQuerier = netip.MustParseAddr("fe80::3")
)

func (l *faithfulLink) deliver(from netip.Addr, message mld.Message) {
	if message.Type.IsQuery() {
		l.answerAt = min(l.answerAt, l.Now.Add(max(message.MaxResponseDelay-time.Millisecond, 0)))
	}
	if hear := func() { l.Hear(lan0, from, message) }; l.paused {
		l.waiting = append(l.waiting, hear)
	} else {
		hear()
	}
}

func (l *faithfulLink) answer() {
	l.answerAt = deadline.Never
	l.deliver(enginetest.Host, mld.Message{Type: mld.ReportV2, Records: []mld.Record{
		{Type: mld.IsExclude, Group: group}, {Type: mld.IsInclude, Group: channel, Sources: sourcesFrom(1, 1)},
	}})
}

func (l *faithfulLink) hearAgent() {
	for _, sent := range l.Ports.Sent {
		if sent.Index == lan0 {
			l.answerAt = min(l.answerAt, l.Now.Add(sent.MaxResponseDelay-time.Millisecond))
		}
	}
	l.Ports.Sent = nil
}

func (l *faithfulLink) run(d time.Duration) {
	for end := l.Now.Add(d); ; {
		l.hearAgent()
		if view, _ := l.Engine.Group(l.Now, "lan0", group); !view.Exclude || !l.has("lan0", channel) {
			l.t.Fatalf("pruned at %v, after:\n%s", time.Duration(l.Now), strings.Join(l.story, "\n"))
		}
		next := min(l.answerAt, l.querierAt)
		if !l.paused {
			next = min(next, l.Engine.Next())
		}
		if l.Now = max(l.Now, min(next, end)); next > end {
			return
		}
		switch {
		case l.answerAt <= l.Now:
			l.answer()
		case l.querierAt <= l.Now:
			l.querierAt = l.Now.Add(l.timers.QueryInterval)
			l.deliver(realQuerier, l.timers.Query(mld.V2, netip.Addr{}))
		default:
			l.Engine.Advance(l.Now)
		}
	}
}

func pick[T any](random *rand.Rand, values ...T) T { return values[random.IntN(len(values))] }

func (l *faithfulLink) someTimers() mld.Timers {
	timers := mld.DefaultTimers()
	timers.Robustness, timers.QueryInterval = pick(l.random, 1, 2, 2, 3), pick(l.random, 5*time.Second, 125*time.Second, 600*time.Second)
	timers.QueryResponseInterval = min(pick(l.random, time.Second, 10*time.Second), timers.QueryInterval/5)
	return timers
}

func (l *faithfulLink) tell(what ...any) {
	l.story = append(l.story, fmt.Sprint(time.Duration(l.Now), what))
}

func (l *faithfulLink) disturb() {
	switch l.random.IntN(7) {
	case 0, 1:
		stray := mld.Message{
			Type: mld.QueryV2, Robustness: pick(l.random, 0, 1, 7), QueryInterval: pick(l.random, 0, time.Second, mld.MaxQueryInterval),
			MaxResponseDelay: pick(l.random, 0, time.Second, mld.MaxResponseDelayV2), Group: pick(l.random, netip.Addr{}, netip.Addr{}, group),
		}
		from := pick(l.random, querier, realQuerier, netip.MustParseAddr("fe80::4"), netip.MustParseAddr("fe80::9"))
		l.tell("stray", from, stray)
		l.deliver(from, stray)
	case 2:
		timers := l.someTimers()
		l.tell("reload", timers)
		reconfigure(l.Rig, func(c *config.Config) { c.Router.Timers = timers })
	case 3:
		l.tell("another host leaves")
		l.deliver(neighbour, mld.Message{Type: mld.ReportV2, Records: []mld.Record{{Type: mld.ToInclude, Group: group}, {Type: mld.ToInclude, Group: channel}}})
	case 4:
		l.timers, l.querierAt = l.someTimers(), pick(l.random, l.Now, deadline.Never)
		l.tell("the real querier starts or dies", l.timers, l.querierAt == l.Now)
	default:
		l.pause(pick(l.random, 2300*time.Millisecond, 20*time.Second, 300*time.Second, time.Hour))
	}
}

// pause stops the agent. Afterwards its timers may run before it reads.
func (l *faithfulLink) pause(d time.Duration) {
	l.hearAgent()
	l.paused = true
	l.run(d)
	l.paused = false
	timersFirst := l.random.IntN(2) == 0 && l.Now.Sub(l.Engine.Next()) > time.Second
	l.tell("resumed after", d, timersFirst)
	if timersFirst {
		l.Engine.Advance(l.Now)
	}
	for _, hear := range l.waiting {
		hear()
	}
	l.waiting = nil
}

func TestAListenerThatAnswersInTimeIsNeverPruned(t *testing.T) {
	for seed := range uint64(2000) {
		l := &faithfulLink{hostRig: newHostRig(t), random: rand.New(rand.NewPCG(seed, 48)), querierAt: deadline.Never}
		l.tell("seed", seed)
		l.answer()
		for range 12 {
			l.disturb()
			l.run(pick(l.random, 0, 500*time.Millisecond, 3*time.Second, 7*time.Second, 100*time.Second, 20*time.Minute))
		}
		// Nor is it kept for long once it has gone.
		l.Wait(2 * time.Hour)
		if l.has("lan0", group) {
			t.Fatalf("still joined after:\n%s", strings.Join(l.story, "\n"))
		}
	}
}

func TestALateLinuxHostOutlastsAReloadToLongerTimers(t *testing.T) {
	r := newHostRig(t)
	reconfigure(r.Rig, func(c *config.Config) {
		c.Router.Timers.QueryInterval, c.Router.Timers.QueryResponseInterval = 2*time.Second, time.Second
	})
	r.Report(lan0, mld.ToExclude, group)
	reconfigure(r.Rig)
	r.Wait(11250 * time.Millisecond) // the delay, and an eighth
	equal(t, r.has("lan0", group), true)
}

func TestAQueryOutOfTurnProlongsAHold(t *testing.T) {
	for what, ask := range map[string]func(hostRig){
		"a reload": func(r hostRig) { reconfigure(r.Rig, func(c *config.Config) { c.Router.MaxGroups = 9 }) },
		"a stray":  func(r hostRig) { r.Hear(lan0, neighbour, generalQuery()) },
	} {
		r := newHostRig(t)
		r.Hear(lan0, querier, generalQuery())
		r.Report(lan0, mld.ToExclude, group)
		r.Wait(258 * time.Second) // it has taken over, and the host's answer is due
		ask(r)
		if r.Wait(11 * time.Second); !r.has("lan0", group) {
			t.Errorf("%s: pruned before the answer to the last query was due", what)
		}
	}
}

func TestASlowStrayThatNoHostHearsPrunesNobody(t *testing.T) {
	r, stray := newHostRig(t), generalQuery()
	stray.QueryInterval = mld.MaxQueryInterval
	r.Report(lan0, mld.ToExclude, group)
	r.Wait(100 * time.Second)
	r.Hear(lan0, querier, stray)
	r.Wait(259 * time.Second) // it has taken over, and the answer to its query is due
	equal(t, r.has("lan0", group), true)
	r.Wait(2 * time.Minute)
	equal(t, r.has("lan0", group), false)
}
