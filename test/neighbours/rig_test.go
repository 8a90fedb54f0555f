//go:build netns

// Package neighbours_test checks that what one host, querier or operator does costs no other listener its stream.
package neighbours_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/test/harness"
)

const routerAddress = "fe80::10"

func TestMain(m *testing.M) { harness.RunSideBySide(m, 4) }

// rig is a router with links to real hosts, and a subscriber to the groups that real hosts join.
type rig struct {
	*harness.Agent
	*harness.Subscriber
	t      *testing.T
	router *netlab.Namespace
	joined []string
}

func newRig(t *testing.T) *rig { return &rig{t: t, router: harness.Namespace(t)} }

// link is a cable from the router to a real host. Packets can be injected at the host's end.
type link struct{ near, host *netlab.Interface }

func (r *rig) cable(name string) link {
	near, host := harness.Connect(r.t, harness.End(r.router, name, routerAddress), harness.End(harness.Namespace(r.t), "eth0", "fe80::100"))
	return link{near, host}
}

func (r *rig) start(flags ...string) {
	r.Agent = harness.StartAgent(r.t, r.router, append(flags, "--forwarding=off", "--interface=lan*")...)
	r.Subscriber = r.Subscribe(client.WatchOptions{Groups: []netip.Prefix{netip.MustParsePrefix("ff15::/16")}})
}

// join has the link's host join one more group, and requires that no earlier join has been lost.
func (r *rig) join(l link) {
	r.t.Helper()
	group := fmt.Sprintf("ff15::%x", len(r.joined)+1)
	harness.Join(r.t, l.host, group)
	r.joined = append(r.joined, fmt.Sprintf("+ %s (*, %s)", l.near.Name, group))
	r.WaitEvents(r.joined...)
}

func (r *rig) nobodyHasLeft() bool { return slices.Equal(r.Events(), r.joined) }

// waitLogged waits for a line of the log that holds all the texts.
func (r *rig) waitLogged(texts ...string) {
	r.t.Helper()
	harness.Eventually(r.t, fmt.Sprintf("a line with %q", texts), func() bool {
		return slices.ContainsFunc(strings.Split(r.Log(), "\n"), func(line string) bool {
			return !slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(line, text) })
		})
	})
}
