package engine_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/engine/enginetest"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/router"
	"github.com/mld-agent/mld-agent/internal/router/policy"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// turn is the most work that one turn of the loop may do in these tests. It is a few milliseconds.
const turn = 8 * 4096

// settleInTurns runs all that is due by then, and requires each turn to be short.
func (r hostRig) settleInTurns(d time.Duration) {
	r.t.Helper()
	r.inShortTurns(func() { r.Wait(d) })
}

func (r hostRig) inShortTurns(inputs func()) {
	r.t.Helper()
	last := r.Engine.Work()
	r.AfterInput = func() {
		if done := r.Engine.Work() - last; done > turn {
			r.t.Fatalf("at %v one turn did %d of work, more than %d", time.Duration(r.Now), done, turn)
		}
		last = r.Engine.Work()
	}
	inputs()
	r.AfterInput = nil
}

// wantShort requires that an input, and all that it leaves for later, take only short turns.
func (r hostRig) wantShort(what string, input func()) {
	r.t.Helper()
	before := r.Engine.Work()
	input()
	if done := r.Engine.Work() - before; done > turn {
		r.t.Fatalf("%s did %d of work at once, more than %d", what, done, turn)
	}
	r.settleInTurns(time.Second)
}

func hostAddress(n int) netip.Addr {
	return netip.AddrFrom16([16]byte{0xfe, 0x80, 12: 1, byte(n >> 16), byte(n >> 8), byte(n)})
}

func sourcesFrom(first, count int) (list []netip.Addr) {
	for n := range count {
		list = append(list, source(first+n))
	}
	return list
}

func (r hostRig) record(index int, from netip.Addr, kind mld.RecordType, group netip.Addr, sources ...netip.Addr) {
	r.Hear(index, from, mld.Message{Type: mld.ReportV2, Records: []mld.Record{{Type: kind, Group: group, Sources: sources}}})
}

func fastLeave(c *config.Config) {
	c.Router.TrackListeners, c.Router.Leave = true, membership.FastLeave
}

func TestALeaveCostsNothingForTheOtherListeners(t *testing.T) {
	r := newHostRig(t)
	reconfigure(r.Rig, fastLeave)
	r.Wait(time.Minute)
	for n := range 40000 {
		r.record(lan0, hostAddress(n), mld.Allow, group, source(0))
	}
	r.Report(lan0, mld.Allow, group, sourcesFrom(1, 1023)...)
	leaves := slices.Repeat([]mld.Record{{Type: mld.ToInclude, Group: group}}, 72)
	r.wantShort("the leaves", func() { r.Hear(lan0, enginetest.Host, mld.Message{Type: mld.ReportV2, Records: leaves}) })
	equal(t, fmt.Sprint(r.views("lan0")[0].Sources, r.views("lan0")[0].Listeners), "1 40000")

	// Nobody answers the query after a source has been lost unheard, or after that.
	r.record(lan0, hostAddress(0), mld.Allow, group, source(1))
	r.Hear(lan0, querier, mld.Message{Type: mld.QueryV2, Group: group, Sources: sourcesFrom(0, 1)})
	r.settleInTurns(3 * time.Second)
	equal(t, r.views("lan0")[0].Listeners, 1)
	r.settleInTurns(time.Hour)
	equal(t, r.Engine.Memory().Used, 0)
}

func TestLargeJobsRunInSlices(t *testing.T) {
	down := link(lan0, "lan0")
	down.Problem = "no carrier"
	denyAll := on("lan0", func(i *config.Interface) { i.Router.Policy.Deny = []policy.Rule{{}} })
	for what, input := range map[string]func(hostRig){
		"a link's loss":    func(r hostRig) { r.SetLink(down) },
		"a link's removal": func(r hostRig) { r.DeleteLink(lan0) },
		"a flap":           func(r hostRig) { r.SetLink(down); r.SetLink(link(lan0, "lan0")) },
		"a clear":          func(r hostRig) { r.Engine.ClearGroups(r.Now, "lan0", nil) },
		"a new policy":     func(r hostRig) { reconfigure(r.Rig, upstream("wan0"), denyAll) },
		"a removed entry": func(r hostRig) {
			reconfigure(r.Rig, upstream("wan0"), func(c *config.Config) { c.Interfaces = selector.Interfaces{"lan1"} })
		},
		"expiry": func(r hostRig) { r.Now = r.Now.Add(260 * time.Second); r.settleInTurns(time.Minute) },
	} {
		r := newProxyRig(t)
		r.Fill(lan0, 20000)
		for n := range 40 {
			r.Report(lan0, mld.Allow, enginetest.Group(30000+n), sourcesFrom(0, 1000)...)
		}
		r.Wait(5 * time.Second)
		if what == "expiry" {
			input(r)
		} else {
			r.wantShort(what, func() { input(r) })
			r.settleInTurns(time.Second) // the last repeats of the leaves
		}
		if groups, joins := len(r.Engine.GroupAddresses("lan0")), r.views("wan0")[0].Joins; groups+joins != 0 || r.Engine.Memory().Used != 0 {
			t.Errorf("%s left %d groups, %d joins and %d bytes", what, groups, joins, r.Engine.Memory().Used)
		}
		if what == "a flap" {
			equal(t, r.views("lan0")[0].State, notify.Up)
		}
	}
}

func TestAReloadOfManyInterfacesRunsInSlices(t *testing.T) {
	r := newHostRig(t)
	for n := range 1000 {
		r.SetLink(link(100+n, fmt.Sprint("vlan", n)))
	}
	r.wantShort("adding", func() { reconfigure(r.Rig, func(c *config.Config) { c.Interfaces = selector.Interfaces{"vlan*"} }) })
	equal(t, len(r.views("*")), 1000)
	r.wantShort("removing", func() { reconfigure(r.Rig) })
	equal(t, fmt.Sprint(len(r.views("*")), r.Engine.IsReconfiguring()), "3 false")
}

func TestRefusedRecordsDoNotEachSearchTheTable(t *testing.T) {
	r := newHostRig(t)
	r.fill(lan0, neighbour, 2, 0, 1)
	r.Fill(lan0, 65535)
	r.wantShort("the refusals", func() { r.fill(lan0, hostAddress(1), 2, 10, 72) })
}

func TestStrayQueriesDoNotHoldUpAClear(t *testing.T) {
	r, slow := newHostRig(t), generalQuery()
	slow.QueryInterval = mld.MaxQueryInterval
	r.Fill(lan0, 20000)
	var sweep *router.Sweep
	for range 40 {
		r.Hear(lan0, querier, slow)
		r.Hear(lan0, querier, generalQuery())
		if sweep == nil {
			sweep = r.Engine.ClearGroups(r.Now, "lan0", nil)
		}
		r.Engine.Advance(r.Now)
	}
	equal(t, sweep.Cleared, 20000)
}

func TestAStraysTimersDoNotKeepListenersTracked(t *testing.T) {
	r, slow := newHostRig(t), generalQuery()
	reconfigure(r.Rig, fastLeave)
	slow.QueryInterval = mld.MaxQueryInterval
	r.Hear(lan0, querier, slow)
	r.record(lan0, neighbour, mld.ToExclude, group)
	for range 6 {
		r.Report(lan0, mld.IsExclude, group)
		r.Wait(125 * time.Second)
	}
	equal(t, r.views("lan0")[0].Listeners, 1)
}

func TestOneHugeReportIsAppliedInSlices(t *testing.T) {
	r := newHostRig(t)
	reconfigure(r.Rig, func(c *config.Config) { c.Router.Leave = membership.ImmediateLeave })
	leaves := mld.Message{Type: mld.ReportV2}
	for n := range 200 {
		r.Report(lan0, mld.Allow, enginetest.Group(n), sourcesFrom(0, 1024)...)
		leaves.Records = append(leaves.Records, mld.Record{Type: mld.ToInclude, Group: enginetest.Group(n)})
	}
	r.inShortTurns(func() { r.Hear(lan0, enginetest.Host, leaves) })
	equal(t, fmt.Sprint(r.views("lan0")[0].Groups, r.views("lan0")[0].Counters.Received[mld.ReportV2]), "0 201")
}
