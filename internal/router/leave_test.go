package router_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/router"
)

// learned is when a router that became querier at time zero has finished learning.
const learned = 41250 * ms

var otherHost = addr("fe80::101")

func fastLeave(c *router.Config) { c.TrackListeners, c.Leave = true, membership.FastLeave }

func newFastRig(t *testing.T, options ...func(*router.Config)) *rig {
	return newRig(t, append(options, fastLeave)...).run(100 * sec)
}

// other is record for a second host.
func (r *rig) other(kind mld.RecordType, letters string) *rig {
	return r.hear(otherHost, mld.Message{Type: mld.ReportV2, Records: []mld.Record{{Type: kind, Group: r.group, Sources: sources(letters)}}})
}

// excess is record for a packet over the rate limit.
func (r *rig) excess(kind mld.RecordType, letters string) *rig {
	records := []mld.Record{{Type: kind, Group: r.group, Sources: sources(letters)}}
	r.ReceiveExcess(r.clock(), &mld.Packet{Source: otherHost, Message: mld.Message{Type: mld.ReportV2, Records: records}})
	return r.drain()
}

// wantListeners checks G's, written as "fe80::100 EX a; fe80::101 IN bc".
func (r *rig) wantListeners(want string) {
	r.t.Helper()
	var got []string
	for _, l := range r.Table().Listeners(r.clock(), r.group) {
		text := fmt.Sprint(l.Address, map[bool]string{true: " EX ", false: " IN "}[l.Filter.Exclude])
		for _, source := range l.Filter.Sources {
			text += letter(source)
		}
		got = append(got, strings.TrimSpace(text))
	}
	if strings.Join(got, "; ") != want || r.Table().ListenerCount() != len(got) {
		r.t.Fatalf("listeners %q, counted as %d, want %q", got, r.Table().ListenerCount(), want)
	}
}

func TestTrackingFollowsEachHost(t *testing.T) {
	r := newRig(t, func(c *router.Config) { c.TrackListeners = true })
	r.record(mld.ToExclude, "a").other(mld.Allow, "bc").wantListeners("fe80::100 EX a; fe80::101 IN bc")
	r.record(mld.Allow, "a").other(mld.Block, "b").wantListeners("fe80::100 EX; fe80::101 IN c")
	r.run(200*sec).record(mld.IsExclude, "").run(260 * sec).wantListeners("fe80::100 EX")
	r.forget()
	r.record(mld.ToInclude, "").want("Q(G)") // tracking alone shortens nothing
	r.wantListeners("")
}

func TestFastLeavePrunesWithTheLastListener(t *testing.T) {
	t.Run("any source", func(t *testing.T) {
		r := newFastRig(t)
		r.record(mld.ToExclude, "").other(mld.ToExclude, "").want("+*")
		r.record(mld.ToInclude, "").other(mld.IsExclude, "").run(110 * sec).want("Q(G); Q(G) S")
		r.other(mld.ToInclude, "").want("-* leave")
		r.other(mld.ToInclude, "").wantListeners("")
		r.end()
	})
	t.Run("each source on its own", func(t *testing.T) {
		r := newFastRig(t)
		r.record(mld.Allow, "ab").other(mld.Allow, "b").want("+a; +b")
		r.record(mld.Block, "ab").want("-a leave; Q(G,b)")
		r.other(mld.Block, "b").want("-b leave")
		r.end()
	})
	t.Run("a blocked source", func(t *testing.T) {
		r := newFastRig(t)
		r.record(mld.ToExclude, "").other(mld.Allow, "b").record(mld.Block, "ab").want("+*; +!a; Q(G,b)")
	})
	t.Run("as non-querier", func(t *testing.T) {
		r := newFastRig(t).generalQuery(lower)
		r.record(mld.ToExclude, "").record(mld.ToInclude, "").want("+*; -* leave")
	})
}

func TestFastLeaveKeepsASourceThatAnotherHostsReportDeleted(t *testing.T) {
	r := newFastRig(t)
	r.other(mld.Allow, "a").record(mld.ToExclude, "").want("+a; +*; -a filter")
	r.record(mld.ToInclude, "").want("Q(G)")
	r.other(mld.IsInclude, "a").run(102 * sec).want("Q(G); +a; -* leave")
}

func TestFastLeaveAsksWhileAListenerMayBeUnseen(t *testing.T) {
	elsewhere := func(kind mld.RecordType) mld.Record { return mld.Record{Type: kind, Group: addr("ff1e::2")} }
	for name, c := range map[string]struct {
		option func(*router.Config)
		hide   func(*rig)
	}{
		"an MLDv1 host": {hide: func(r *rig) {
			// It may have suppressed another's report, so its Done proves nothing.
			r.hear(otherHost, mld.Message{Type: mld.ReportV1, Group: groupG}).hear(otherHost, mld.Message{Type: mld.Done, Group: groupG})
		}},
		"a mapped MLDv1 host": {mapTo("a"), func(r *rig) { r.reportV1() }},
		"the listener limit": {func(c *router.Config) { c.MaxListeners = 1 }, func(r *rig) {
			r.record(mld.Allow, "a").other(mld.Allow, "a")
		}},
		"the group limit": {func(c *router.Config) { c.MaxGroups = 1 }, func(r *rig) {
			r.records(elsewhere(mld.ToExclude)).other(mld.Allow, "a").records(elsewhere(mld.ToInclude)).run(r.now + 2*sec)
		}},
		"the source limit": {func(c *router.Config) { c.MaxSources = 1 }, func(r *rig) {
			r.record(mld.Allow, "b").other(mld.Allow, "a").record(mld.Block, "b").run(r.now + 2*sec)
		}},
		"the rate limit": {hide: func(r *rig) { r.excess(mld.Allow, "a") }},
		"the rate limit, and a clear since": {hide: func(r *rig) {
			r.excess(mld.Allow, "a").clear().run(r.now + 20*sec)
		}},
		"a clear":       {hide: func(r *rig) { r.other(mld.Allow, "a").clear() }},
		"a new address": {hide: func(r *rig) { r.setAddress(higher) }},
	} {
		t.Run(name, func(t *testing.T) {
			r := newFastRig(t, func(config *router.Config) {
				if c.option != nil {
					c.option(config)
				}
			})
			c.hide(r)
			r.record(mld.Allow, "a").record(mld.ToInclude, "")
			if !r.Wants(sources("a")[0], groupG) {
				t.Fatalf("pruned at once: %q", r.seen)
			}
			r.run(r.now + 260*sec).forget()
			r.record(mld.Allow, "a").record(mld.ToInclude, "").want("+a; -a leave")
		})
	}
}

func TestFastLeaveBeginsWhenLearningEnds(t *testing.T) {
	newRig(t, fastLeave).run(learned-1).record(mld.ToExclude, "").record(mld.ToInclude, "").want("+*; Q(G)")
	newRig(t, fastLeave).run(learned).record(mld.ToExclude, "").record(mld.ToInclude, "").want("+*; -* leave")
}

func TestFastLeaveTurnedOnAsAQueryFallsDue(t *testing.T) {
	const due = 156250 * ms
	r := newRig(t).other(mld.ToExclude, "").run(due - 1)
	r.now, r.showGeneral = due, true
	r.reconfigure(fastLeave).want("+*; Q()")
	r.record(mld.ToExclude, "").record(mld.ToInclude, "").want("Q(G)")
}

func TestImmediateLeaveNeverAsks(t *testing.T) {
	immediate := func(c *router.Config) { c.Leave = membership.ImmediateLeave }
	r := newRig(t, immediate)
	r.record(mld.ToExclude, "").other(mld.ToExclude, "").record(mld.ToInclude, "a").want("+*; +a; -* leave")
	r.record(mld.Block, "a").want("-a leave")
	r.reportV1().done().want("+*; -* leave")
	r.end()
	newRig(t, immediate, version1).reportV1().done().want("+*; -* leave")
}

func TestUntrackedListenerIsStillServed(t *testing.T) {
	r := newFastRig(t, func(c *router.Config) { c.MaxListeners = 1 })
	r.record(mld.Allow, "a").other(mld.Allow, "b").want("+a; +b; listener_limit")
	r.wantListeners("fe80::100 IN a")
}

func TestExcessPacketsOnlyRefresh(t *testing.T) {
	r := newRig(t).record(mld.Allow, "ab")
	r.run(100*sec).excess(mld.Allow, "c").excess(mld.Block, "a").excess(mld.ToExclude, "").want("+a; +b; rate_limit; rate_limit; rate_limit")
	r.excess(mld.IsInclude, "a").want("")
	r.wantState("IN a=260 b=160")

	// A host that has since asked for more must not lose what it had.
	r.excess(mld.IsInclude, "bc").want("rate_limit")
	r.wantState("IN a=260 b=260")
	r.run(200*sec).excess(mld.IsExclude, "a").want("rate_limit")
	r.wantState("IN a=160 b=260")

	r.record(mld.ToExclude, "").run(300*sec).excess(mld.IsExclude, "").wantState("EX=260")
	r.group = netip.MustParseAddr("ff1e::2")
	r.excess(mld.IsExclude, "").wantState("")
}
