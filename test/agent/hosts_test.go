//go:build netns

package agent_test

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/test/harness"
)

func TestHostJoinsAndLeaves(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		agent, host  int
		query        mld.Type
		report, done string
	}{
		{2, 2, mld.QueryV2, "report_v2", "report_v2"},
		{2, 1, mld.QueryV2, "report_v1", "done"},
		{1, 0, mld.QueryV1, "report_v1", "done"},
	} {
		t.Run(fmt.Sprintf("agent v%d, host forced to %d", c.agent, c.host), func(t *testing.T) {
			t.Parallel()
			r := newRig(t, fmt.Sprint("--mld-version=", c.agent), slowLeave)
			harness.Check(t, r.host.ForceMLDVersion(c.host))
			r.wire.Wait(1, harness.Queries(routerAddress, ""))
			listener := harness.Join(t, r.host, group)
			r.WaitEvents("+ " + anySource)
			listener.Leave()
			r.WaitEvents("+ "+anySource, "- "+anySource+": leave")
			for _, query := range r.wire.Wait(2, harness.Queries(routerAddress, group)) {
				if query.Type != c.query || query.Destination.String() != group {
					t.Errorf("a %v went to %v, want a %v to the group", query.Type, query.Destination, c.query)
				}
			}
			if got := r.Statistics().GetInterfaces()[0].GetReceived(); got[c.report] == 0 || got[c.done] == 0 {
				t.Errorf("received %v, want %s and %s", got, c.report, c.done)
			}
		})
	}
}

func TestHostChangesIncludedSources(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	a, b := entry(sourceA, ssmGroup), entry(sourceB, ssmGroup)
	listener := harness.JoinSources(t, r.host, ssmGroup, sourceA)
	r.WaitView(a)
	harness.Check(t, listener.AddSources(netip.MustParseAddr(sourceB)))
	r.WaitView(a, b)
	harness.Check(t, listener.RemoveSources(netip.MustParseAddr(sourceA)))
	r.WaitView(b)
	listener.Leave()
	r.WaitEvents("+ "+a, "+ "+b, "- "+a+": leave", "- "+b+": leave")
}

func TestHostChangesExcludedSources(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	listener := harness.Join(t, r.host, group, sourceA)
	r.WaitView(anySource, entry(sourceA, group)+" excluded")
	harness.Check(t, listener.Unblock(netip.MustParseAddr(sourceA)))
	r.WaitView(anySource)
	listener.Leave()
	r.WaitView()
}

func TestMassLeavePrunesNoRemainingListener(t *testing.T) {
	t.Parallel()
	const groups, marker = 300, "ff1e::ffff"
	lan := harness.LAN(t)
	leaver, keeper := harness.Host(t, lan, "fe80::100"), harness.Host(t, lan, "fe80::101")
	wire := harness.TapMLD(t, keeper)
	// Linux's coarse timers now and then answer just after the stated delay. Among 300 groups that
	// can hit both of two queries, but not four.
	agent := startOnLAN(t, lan, routerAddress, "--last-listener-query-interval=1s", "--robustness=4")
	events := agent.Subscribe(client.WatchOptions{})
	var names, all []string
	var leaving []*netlab.Listener
	for n := range groups {
		name := fmt.Sprintf("ff1e::1:%x", n+1)
		harness.Join(t, keeper, name)
		names, all, leaving = append(names, name), append(all, entry("*", name)), append(leaving, harness.Join(t, leaver, name))
	}
	last := harness.Join(t, leaver, marker)
	events.WaitView(append(all, entry("*", marker))...)
	// The keeper's own retransmissions must not stand in for its answers.
	wire.Wait(1, harness.Queries(routerAddress, ""))
	harness.Eventually(t, "a silent link", func() bool {
		return len(wire.Heard(func(h harness.Heard) bool { return time.Since(h.Time) < 1200*time.Millisecond })) == 0
	})
	for _, listener := range leaving {
		listener.Leave()
	}
	for _, name := range names {
		wire.Wait(1, harness.Queries(routerAddress, name))
	}
	last.Leave() // Asked about last, it expires after any group that went unanswered.
	events.WaitView(all...)
	if got := events.Events()[groups+1:]; len(got) != 1 {
		t.Errorf("the leave caused %q, want only the removal of %s", got, marker)
	}
	// Whether a burst overflows the host's queue of 32 depends on scheduling, so look for the burst too.
	// The pace spreads 49 queries over 17 ms even if a stall makes two bursts meet.
	queries := wire.Heard(func(h harness.Heard) bool { return h.Type.IsQuery() && h.Group.IsValid() })
	for n := range len(queries) - 48 {
		if span := queries[n+48].Time.Sub(queries[n].Time); span < 15*time.Millisecond {
			t.Fatalf("49 specific queries arrived within %v", span)
		}
	}
}

func TestListenerSurvivesOneMissedQueryButNotAFullInterval(t *testing.T) {
	t.Parallel()
	r := newRig(t, "--query-interval=1s", "--query-response-interval=900ms")
	afterQueries := func(count int) {
		general := harness.Queries(routerAddress, "")
		r.wire.Wait(len(r.wire.Heard(general))+count, general)
	}
	answer := func() { r.wire.Send(hostAddress, harness.Report(mld.IsExclude, group)) }
	afterQueries(2)
	for range 2 {
		answer()
		afterQueries(2)
	}
	r.WaitEvents("+ " + anySource)
	r.WaitView()
	answer()
	r.WaitEvents("+ "+anySource, "- "+anySource+": timeout", "+ "+anySource)
}
