package listener_test

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/listener"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/router"
)

var (
	fuzzedGroups = sequence("ff1e::1", 4)
	// Four single sources, and two runs that do not fit one packet together.
	fuzzedSources = slices.Concat(slices.Collect(slices.Chunk(sources("abcd"), 1)), slices.Collect(slices.Chunk(sequence("2001:db8::1:0", 100), 50)))
)

// FuzzListener reads three octets for each step: what happens, to which group
// and socket, and with which sources.
func FuzzListener(f *testing.F) {
	for settings := range byte(4) {
		f.Add(settings, []byte{0, 0, 3, 1, 4, 6, 3, 0, 2, 4, 0, 1, 0, 1, 63, 5, 0, 0, 2, 4, 0, 3, 0, 4})
		f.Add(settings, []byte{1, 2, 48, 0, 3, 1, 6, 0, 0, 7, 2, 0, 3, 0, 3, 8, 0, 0, 0, 3, 2, 9, 0, 0, 3, 0, 5})
	}
	f.Fuzz(func(t *testing.T, settings byte, script []byte) {
		hostConfig, routerConfig := defaultConfig(), router.DefaultConfig()
		if hostConfig.AlwaysSendDone = settings&2 != 0; settings&1 != 0 {
			routerConfig.Version = mld.V1
		}
		l := &fuzzedLink{t: t, version: routerConfig.Version, sockets: map[subscription]filter.Filter{}}
		l.host = listener.New(hostConfig, rand.New(rand.NewPCG(uint64(settings), 0)))
		l.host.SetMTU(mtu)
		l.host.Start(0)
		l.router = router.New(0, routerConfig, nil, &l.out)
		l.router.SetAddress(0, neighbor)
		for step := range slices.Chunk(script[:min(len(script)/3, 100)*3], 3) {
			l.step(step[0], step[1], step[2])
			l.run(0)
			for _, group := range fuzzedGroups {
				if got, want := l.host.Filter(group), l.merged(group); !got.Equal(want) {
					t.Fatalf("the filter of %v is %v, but its sockets merge to %v", group, got, want)
				}
			}
		}

		if l.toLose = 0; l.stopped {
			l.stopped = false
			l.host.Start(l.now)
		}
		// MLDv1 mode, the router's memory of it, and a source that was asked for
		// anew each last a listening interval.
		l.run(3*routerConfig.Timers.ListeningInterval() + 2*routerConfig.Timers.QueryInterval)
		l.checkRouter()

		l.host.CloseAll(l.now)
		l.run(30 * sec)
		if groups, _ := l.router.Table().Size(); groups != 0 && hostConfig.AlwaysSendDone {
			t.Fatalf("after leaving, the router holds %v", l.router.Addresses())
		}
		sent := l.sent
		l.run(10 * time.Minute)
		if groups, _ := l.router.Table().Size(); l.sent != sent || !l.host.IsIdle() || groups != 0 {
			t.Fatalf("after leaving: %d more packets, idle: %v, %d groups", l.sent-sent, l.host.IsIdle(), groups)
		}
		if l.version == mld.V2 && l.host.Next() != deadline.Never {
			t.Fatalf("a timer is left for %v", time.Duration(l.host.Next()))
		}
	})
}

// fuzzedLink joins a listener to a router. overWire checks that reports fit the MTU.
type fuzzedLink struct {
	t       *testing.T
	now     deadline.Time
	host    *listener.Listener
	sockets map[subscription]filter.Filter
	stopped bool
	sent    int
	toLose  int // of the next reports
	router  *router.Router
	version mld.Version // the router's
	out     membership.Output
}

func (l *fuzzedLink) step(action, who, argument byte) {
	s := subscription{socket: listener.Socket(who >> 2 & 3), group: fuzzedGroups[who&3]}
	var listed []netip.Addr
	for n, run := range fuzzedSources {
		if argument>>n&1 != 0 {
			listed = append(listed, run...)
		}
	}
	delay := []time.Duration{sec, 0, 100 * ms, 10 * sec}[who>>4&3]
	hear := func(m mld.Message) { l.host.Receive(l.now, &overWire(l.t, neighbor, m).Message) }
	switch action %= 10; action {
	case 0, 1:
		l.sockets[s] = filter.Filter{Exclude: action == 1, Sources: filter.NewSet(listed...)}
		if err := l.host.Listen(l.now, s.socket, s.group, l.sockets[s]); err != nil {
			l.t.Fatal(err)
		}
	case 2:
		for _, s.group = range fuzzedGroups {
			l.host.Relay(l.now, s.socket, s.group, none)
			delete(l.sockets, s)
		}
	case 3:
		l.run([]time.Duration{ms, 100 * ms, sec, 3 * sec, 130 * sec, 260 * sec}[argument%6])
	case 4:
		hear(mld.Message{Type: mld.QueryV2, Group: s.group, MaxResponseDelay: delay, Sources: listed})
	case 5:
		hear(mld.Message{Type: mld.QueryV2, MaxResponseDelay: delay, Robustness: int(argument & 3)})
	case 6:
		hear(mld.Message{Type: mld.QueryV1, Group: []netip.Addr{general, s.group}[argument&1], MaxResponseDelay: delay})
	case 7:
		hear(mld.Message{Type: mld.ReportV1, Group: s.group})
	case 8:
		l.toLose = int(argument & 7)
	default:
		if l.stopped = !l.stopped; l.stopped {
			l.host.Stop()
		} else {
			l.host.Start(l.now)
		}
	}
}

func (l *fuzzedLink) run(span time.Duration) {
	until := l.now.Add(span)
	for turns := 0; ; turns++ {
		for _, query := range l.out.Messages {
			l.host.Receive(l.now, &overWire(l.t, neighbor, query).Message)
		}
		l.out.Reset()
		next := min(l.router.Next(), l.host.Next())
		if next > until {
			l.now = until
			return
		}
		if next > l.now {
			l.now, turns = next, 0
		} else if turns > 100 {
			l.t.Fatalf("time stands still at %v", time.Duration(l.now))
		}
		l.router.Advance(l.now)
		for _, report := range l.host.Advance(l.now) {
			l.deliver(overWire(l.t, self, report))
		}
	}
}

func (l *fuzzedLink) deliver(report *mld.Packet) {
	if l.sent++; l.stopped || (report.Type == mld.ReportV2) != (l.host.Version() == mld.V2) {
		l.t.Fatalf("sent a %v in version %d; stopped: %v", report.Type, l.host.Version(), l.stopped)
	}
	if l.toLose > 0 {
		l.toLose--
	} else if l.version == mld.V2 || report.Type != mld.ReportV2 {
		l.router.Receive(l.now, report)
	}
}

func (l *fuzzedLink) merged(group netip.Addr) (merged filter.Filter) {
	for s, f := range l.sockets {
		if s.group == group {
			merged = merged.Merge(f)
		}
	}
	return merged
}

func (l *fuzzedLink) checkRouter() {
	const fits = (mtu - 76) / 16 // a longer EXCLUDE list is cut (RFC 3810 §5.2.15)
	for _, group := range fuzzedGroups {
		want := l.merged(group)
		if l.version == mld.V1 && !want.IsNone() {
			want = filter.Any
		}
		if want.Exclude && len(want.Sources) > fits {
			want.Sources = want.Sources[:fits]
		}
		if got := l.router.Filter(group); !got.Equal(want) {
			l.t.Fatalf("the router has %v for %v, want %v", got, group, want)
		}
	}
}
