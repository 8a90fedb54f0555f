//go:build guest

package soak_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/test/harness"
)

const (
	metricsAddress = "[::1]:9100"
	routerAddress  = "fe80::2:0"
	rivalAddress   = "fe80::1:0" // Stray queries come from ever lower addresses than this.
	// steadyGroup is joined by each host from start to end. Nobody sends to it.
	steadyGroup = "ff1e::100"
)

var (
	groups  = []string{"ff1e::1", "ff1e::2", "ff1e::3", "ff1e::4", "ff1e::5"}
	sources = []string{"2001:db8::a", "2001:db8::b"}
)

// world is a router between running streams and real hosts.
type world struct {
	t           *testing.T
	random      *rand.Rand
	router      *netlab.Namespace
	agent       *harness.Agent
	lans        []*lan
	subscribers []*subscriber
	config      string
	denied      string
	lastStray   netip.Addr
}

type lan struct {
	router, host *netlab.Interface
	tap          *netlab.Tap
	joins        map[string]*join
}

// join is a host's filter, which lists one source or none.
type join struct {
	exclude  bool
	source   string
	listener *netlab.Listener
}

func newWorld(t *testing.T, random *rand.Rand) *world {
	w := &world{t: t, random: random, router: harness.Namespace(t), config: filepath.Join(t.TempDir(), "config.yaml"), denied: groups[0]}
	w.lastStray = netip.MustParseAddr(rivalAddress)
	connect := func(name string) (router, host *netlab.Interface) {
		return harness.Connect(t, harness.End(w.router, name, routerAddress), harness.End(harness.Namespace(t), "eth0", "fe80::100"))
	}
	wan, sender := connect("wan0")
	harness.AddAddress(t, wan, "2001:db8::1/64")
	for n := range 3 {
		l := &lan{joins: map[string]*join{}}
		l.router, l.host = connect(fmt.Sprint("lan", n))
		l.tap = harness.Tap(t, l.host)
		l.joins[steadyGroup] = &join{exclude: true, listener: harness.Join(t, l.host, steadyGroup)}
		w.lans = append(w.lans, l)
	}
	w.writeConfig(w.denied)
	w.agent = harness.StartAgent(t, w.router, "--config", w.config)
	for _, group := range groups {
		for _, source := range sources {
			const gap = 500 * time.Millisecond
			harness.Send(t, sender, netlab.Stream{
				Group: netip.MustParseAddr(group), Source: netip.MustParseAddr(source), Interval: gap, Count: int(2 * time.Hour / gap),
			})
		}
	}
	for range 3 {
		w.subscribers = append(w.subscribers, subscribe(t, w.agent.Client()))
	}
	return w
}

func (w *world) writeConfig(denied string) {
	text := fmt.Sprintf(`
defaults:
  query-interval: 2s
  query-max-response-time: 500ms
  last-member-query-interval: 300ms
  max-groups: %d
  deny: [{groups: [%q]}]
interfaces:
  - name: wan0
  - name: lan*
  - {name: lan2, fast-leave: true}
forwarding: {graceful-restart: true, hold-time: 10s}
metrics: {listen: %q}
`, maxGroups, denied, metricsAddress)
	harness.Check(w.t, os.WriteFile(w.config+".new", []byte(text), 0o600))
	harness.Check(w.t, os.Rename(w.config+".new", w.config))
}

// subscriber replays the events that it gets, and reads none while it is stalled.
type subscriber struct {
	stalled atomic.Bool
	mu      sync.Mutex
	view    map[string]bool
}

func subscribe(t *testing.T, c *client.Client) *subscriber {
	s := &subscriber{view: map[string]bool{}}
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	running.Go(func() {
		ctx := t.Context()
		err := c.Subscribe(ctx, client.WatchOptions{}, func(update client.Update) error {
			for s.stalled.Load() && ctx.Err() == nil {
				time.Sleep(20 * time.Millisecond)
			}
			return s.replay(update.Events)
		})
		if context.Cause(ctx) == nil {
			t.Errorf("the subscription ended: %v", err)
		}
	})
	return s
}

func (s *subscriber) replay(events []client.Event) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, event := range events {
		entry := event.Membership.String()
		switch {
		case event.Kind == client.InterfaceChanged:
		case s.view[entry] == (event.Kind == client.Added):
			return fmt.Errorf("%v changes nothing", event)
		case isFalseLeave(event):
			return fmt.Errorf("a false leave: %v", event)
		case event.Kind == client.Added:
			s.view[entry] = true
		default:
			delete(s.view, entry)
		}
	}
	return nil
}

// isFalseLeave excuses only the loss of the link, and what a new snapshot lacks after a restart.
func isFalseLeave(event client.Event) bool {
	return event.Kind == client.Removed && event.Membership.Group.String() == steadyGroup &&
		event.Reason != client.ReasonLinkLoss && event.Reason != client.ReasonUnspecified
}
