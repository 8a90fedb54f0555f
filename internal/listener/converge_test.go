package listener_test

import (
	"flag"
	"math/rand/v2"
	"net/netip"
	"os"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/listener"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/router"
)

func TestMain(m *testing.M) {
	for name, value := range map[string]string{"rapid.seed": "3810", "rapid.checks": "300", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	os.Exit(m.Run())
}

// link joins listeners to one router, and loses each delivery by chance.
type link struct {
	t      *rapid.T
	random *rand.Rand
	loss   float64
	now    deadline.Time
	router *router.Router
	out    membership.Output
	hosts  []*listener.Listener
}

func (l *link) delivers() bool { return l.random.Float64() >= l.loss }

func (l *link) toHosts(sender *listener.Listener, packet *mld.Packet) {
	for _, host := range l.hosts {
		if host != sender && l.delivers() {
			host.Receive(l.now, &packet.Message)
		}
	}
}

func (l *link) run(span time.Duration) {
	for until := l.now.Add(span); ; {
		for _, query := range l.out.Messages {
			l.toHosts(nil, overWire(l.t, neighbor, query))
		}
		l.out.Reset()
		next := l.router.Next()
		for _, host := range l.hosts {
			next = min(next, host.Next())
		}
		if next > until {
			l.now = until
			return
		}
		l.now = max(l.now, next)
		l.router.Advance(l.now)
		for _, host := range l.hosts {
			for _, report := range host.Advance(l.now) {
				packet := overWire(l.t, self, report)
				if l.toHosts(host, packet); l.delivers() {
					l.router.Receive(l.now, packet)
				}
			}
		}
	}
}

type subscription struct {
	host   int
	socket listener.Socket
	group  netip.Addr
}

// check compares the router with the sockets, source by source. No filter names f.
func (l *link) check(version mld.Version, groups []netip.Addr, sockets map[subscription]filter.Filter) {
	for _, group := range groups {
		for _, source := range sources("abcdf") {
			want := false
			for s, f := range sockets {
				want = want || s.group == group && (f.Wants(source) || version == mld.V1 && !f.IsNone())
			}
			if got := l.router.Table().Wants(source, group); got != want {
				l.t.Fatalf("at %v the router's wish for (%v, %v) is %v", time.Duration(l.now), source, group, got)
			}
		}
	}
}

func TestListenersAndRouterConverge(t *testing.T) {
	groups := sequence("ff1e::1", 3)
	pauses := rapid.SampledFrom([]time.Duration{0, 100 * ms, sec, 3 * sec, 130 * sec})
	rapid.Check(t, func(t *rapid.T) {
		loss := rapid.SampledFrom([]float64{0, 0.2, 0.6}).Draw(t, "loss")
		config := router.DefaultConfig()
		config.Version = rapid.SampledFrom([]mld.Version{mld.V2, mld.V2, mld.V1}).Draw(t, "version")
		l := &link{t: t, loss: loss, random: rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))}
		l.router = router.New(0, config, nil, &l.out)
		l.router.SetAddress(0, neighbor)
		for range rapid.IntRange(1, 12).Draw(t, "hosts") {
			host := listener.New(defaultConfig(), l.random)
			host.Start(0)
			l.hosts = append(l.hosts, host)
		}

		sockets := map[subscription]filter.Filter{}
		for range 40 {
			s := subscription{
				rapid.IntRange(0, len(l.hosts)-1).Draw(t, "host"),
				listener.Socket(rapid.IntRange(1, 2).Draw(t, "socket")),
				rapid.SampledFrom(groups).Draw(t, "group"),
			}
			f := include(rapid.StringOfN(rapid.RuneFrom([]rune("abcd")), 0, 4, -1).Draw(t, "sources"))
			f.Exclude = rapid.IntRange(0, 3).Draw(t, "mode") == 3
			if err := l.hosts[s.host].Listen(l.now, s.socket, s.group, f); err != nil {
				t.Fatal(err)
			}
			sockets[s] = f
			l.run(pauses.Draw(t, "pause"))
		}

		// Stale state lasts one listening interval. A source that a stale EXCLUDE
		// mode asked for anew can last a second one.
		l.loss = 0
		l.run(2*config.Timers.ListeningInterval() + config.Timers.QueryInterval)
		for range 10 {
			l.check(config.Version, groups, sockets)
			l.run(31 * sec)
		}

		for _, host := range l.hosts {
			host.CloseAll(l.now)
		}
		l.run(5 * sec)
		l.check(config.Version, groups, nil)
	})
}
