//go:build netns

package agent_test

import (
	"testing"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/test/harness"
)

func TestLowerAddressTakesOverAndFailsOver(t *testing.T) {
	t.Parallel()
	lan := harness.LAN(t)
	high := startOnLAN(t, lan, "fe80::2", quickTimers...)
	high.WaitQuerier("lan0", "fe80::2")
	events := high.Subscribe(client.WatchOptions{})
	low := startOnLAN(t, lan, "fe80::1", quickTimers...)
	low.WaitQuerier("lan0", "fe80::1")
	high.WaitQuerier("lan0", "fe80::1")

	host := harness.Host(t, lan, hostAddress)
	harness.Join(t, host, otherGroup)
	kept := "+ " + entry("*", otherGroup)
	events.WaitEvents(kept)
	listener := harness.Join(t, host, group)
	events.WaitEvents(kept, "+ "+anySource)
	listener.Leave()
	events.WaitEvents(kept, "+ "+anySource, "- "+anySource+": leave")
	low.Kill()
	high.WaitQuerier("lan0", "fe80::2")
	events.WaitView(entry("*", otherGroup))
}

func TestThirdRouterFollowsTheNewQuerierAndStaysQuiet(t *testing.T) {
	t.Parallel()
	lan := harness.LAN(t)
	wire := harness.TapMLD(t, harness.Host(t, lan, hostAddress))
	c := startOnLAN(t, lan, "fe80::c", quickTimers...)
	b := startOnLAN(t, lan, "fe80::b", quickTimers...)
	a := startOnLAN(t, lan, "fe80::a", quickTimers...)
	for _, agent := range []*harness.Agent{a, b, c} {
		agent.WaitQuerier("lan0", "fe80::a")
	}
	a.Stop()
	b.WaitQuerier("lan0", "fe80::b")
	c.WaitQuerier("lan0", "fe80::b")
	fromB, fromC := harness.Queries("fe80::b", ""), harness.Queries("fe80::c", "")
	// Both time out together, so C may have asked once before it heard B.
	queries := wire.Wait(len(wire.Heard(fromB))+5, fromB) // The tap may not have had the first yet.
	since := queries[len(queries)-4].Time
	if late := wire.Heard(func(h harness.Heard) bool { return fromC(h) && h.Time.After(since) }); len(late) > 0 {
		t.Errorf("C sent %d queries under B", len(late))
	}
}
