package router_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/mld"
)

func (r *rig) recordAll(groups []netip.Addr, kind mld.RecordType, list []netip.Addr) *rig {
	for _, group := range groups {
		r.records(mld.Record{Type: kind, Group: group, Sources: list})
	}
	return r
}

// wantAskedTwice checks the pace, and that each group got two queries with S
// clear for the source (or for none), a second apart, give or take slack.
func (r *rig) wantAskedTwice(groups []netip.Addr, source netip.Addr, slack time.Duration) {
	r.t.Helper()
	specific := slices.DeleteFunc(slices.Clone(r.sent), func(q sentQuery) bool { return !q.Group.IsValid() })
	asked := map[netip.Addr][]time.Duration{}
	var backlog time.Duration // when a host that takes one query a millisecond has caught up
	for _, q := range specific {
		if backlog = max(backlog, q.at) + ms; backlog > q.at+16*ms {
			r.t.Fatalf("a burst of more than 16 queries at %v", q.at)
		}
		if !q.Suppress && (!source.IsValid() || slices.Contains(q.Sources, source)) {
			asked[q.Group] = append(asked[q.Group], q.at)
		}
	}
	for _, group := range groups {
		if at := asked[group]; len(at) != 2 || (at[1]-at[0]-sec).Abs() > slack {
			r.t.Fatalf("%v was asked about %v at %v", group, source, at)
		}
	}
}

func TestMassLeave(t *testing.T) {
	// At 260 s the deadlines of the first reports come up, in the midst of the backlog.
	for _, leave := range []time.Duration{130 * sec, 259900 * ms} {
		r, groups := newRig(t), sequence("ff1e::1", 4000)
		r.recordAll(groups, mld.IsExclude, nil).run(125*sec).recordAll(groups, mld.IsExclude, nil)
		r.run(leave).recordAll(groups, mld.ToInclude, nil).run(leave + 10*sec).forget()
		r.wantAskedTwice(groups, netip.Addr{}, 20*ms)
		r.end()
	}
}

func TestTimerIsLoweredOnlyWhenTheQueryLeaves(t *testing.T) {
	r, groups := newRig(t), sequence("ff1e::1", 20)
	r.recordAll(groups, mld.IsExclude, nil).recordAll(groups, mld.ToInclude, nil)
	r.recordAll(groups[19:], mld.IsExclude, nil) // answers before its turn
	r.group = groups[18]
	r.wantState("EX=260")
	r.run(3 * ms).wantState("EX=2")
	r.run(10*sec).wantAskedTwice(groups[:19], netip.Addr{}, 0)
	if slices.ContainsFunc(r.sent, func(q sentQuery) bool { return q.Group == groups[19] }) {
		t.Error("queried a group that had answered")
	}
}

func TestNewLeavesDoNotRideOnRetransmissions(t *testing.T) {
	r, groups, list := newRig(t), sequence("ff1e::1", 900), sequence("2001:db8::1", 230)
	r.recordAll(groups, mld.Allow, list).recordAll(groups, mld.Block, list[:1])
	r.run(999*ms).recordAll(groups, mld.Block, list[1:]).run(20 * sec).forget()
	r.wantAskedTwice(groups, list[0], 200*ms)
	r.wantAskedTwice(groups, list[229], 200*ms)
	r.end()
}

func TestAnsweredSourcesDoNotDelayUnansweredOnes(t *testing.T) {
	r, groups := newRig(t), sequence("ff1e::1", 1000)
	r.recordAll(groups, mld.Allow, sources("ab")).recordAll(groups, mld.Block, sources("ab"))
	r.run(999*ms).recordAll(groups, mld.IsInclude, sources("a")).run(10 * sec)
	r.wantAskedTwice(groups, sources("b")[0], 120*ms)
}

func TestLateWakeUpWithoutABacklogLeavesOutNoQuery(t *testing.T) {
	r := newRig(t)
	r.record(mld.Allow, "ab").record(mld.Block, "ab").record(mld.IsInclude, "a").forget()
	r.now = 1300 * ms
	r.run(r.now).want("Q(G,a) S; Q(G,b)")
}

func TestQueriesSplitAtTheMTU(t *testing.T) {
	for mtu, want := range map[int][]int{1280: {75, 75, 50}, 1500: {89, 89, 22}, 9000: {200}} {
		r, list := newRig(t), sequence("2001:db8::1", 200)
		r.Table().SetMTU(mtu)
		r.recordAll([]netip.Addr{groupG}, mld.Allow, list).record(mld.ToInclude, "")
		var sizes []int
		var asked []netip.Addr
		for _, q := range r.sent[1:] {
			sizes, asked = append(sizes, len(q.Sources)), append(asked, q.Sources...)
		}
		if !slices.Equal(sizes, want) || !slices.Equal(asked, list) {
			t.Errorf("MTU %d: queries of %v sources, want %v, each source once", mtu, sizes, want)
		}
	}
}
