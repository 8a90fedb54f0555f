package engine_test

import (
	"fmt"
	"net/netip"
	"runtime"
	"slices"
	"testing"
	"time"

	"go.uber.org/zap/zaptest/observer"

	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/engine/enginetest"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
)

var neighbour = netip.MustParseAddr("fe80::200")

func (r hostRig) has(name string, group netip.Addr) bool {
	_, found := r.Engine.Group(r.Now, name, group)
	return found
}

// fill has a host join so many groups of a scope.
func (r hostRig) fill(index int, from netip.Addr, scope byte, first, count int) {
	records := make([]mld.Record, count)
	for n := range records {
		address := enginetest.Group(first + n).As16()
		address[1] = 0x10 | scope
		records[n] = mld.Record{Type: mld.IsExclude, Group: netip.AddrFrom16(address)}
	}
	for chunk := range slices.Chunk(records, 72) {
		r.Hear(index, from, mld.Message{Type: mld.ReportV2, Records: chunk})
	}
}

func (r hostRig) wantLogged(message, field string, value any) {
	r.t.Helper()
	if !slices.ContainsFunc(r.Logs.FilterMessage(message).All(), func(line observer.LoggedEntry) bool { return line.ContextMap()[field] == value }) {
		r.t.Errorf("no line %q has %s %v: %+v", message, field, value, r.Logs.FilterMessage(message).All())
	}
}

func TestTheHostThatFillsATableGivesWay(t *testing.T) {
	for _, scope := range []byte{2, 0xe} {
		r := newHostRig(t)
		r.record(lan0, neighbour, mld.ToExclude, enginetest.Group(0))
		r.fill(lan0, enginetest.Host, scope, 100000, 70000)
		equal(t, r.views("lan0")[0].Groups, 65536) // while there is room, it may use it all
		r.fill(lan0, neighbour, 0xe, 1, 500)
		r.fill(lan0, enginetest.Host, scope, 100000, 70000) // it cannot take the room back
		for n := range 501 {
			equal(t, r.has("lan0", enginetest.Group(n)), true)
		}
		equal(t, r.views("lan0")[0].Heaviest, membership.User{Address: enginetest.Host, Groups: 65536 - 501})
		r.wantLogged("a heavy user gave way", "host", enginetest.Host.String())
		r.wantLogged("ignored a record", "heaviest_host", enginetest.Host.String())
	}
}

func TestAGroupThatALightHostWantsTooIsNotDisplaced(t *testing.T) {
	r := newHostRig(t)
	reconfigure(r.Rig, func(c *config.Config) { c.Router.MaxGroups = 100 })
	r.fill(lan0, enginetest.Host, 0xe, 0, 100)
	r.fill(lan0, neighbour, 0xe, 0, 10)
	r.fill(lan0, enginetest.Host, 0xe, 0, 100)
	for n := range 75 {
		r.fill(lan0, hostAddress(n), 0xe, 1000+n, 1)
	}
	for n := range 10 {
		equal(t, r.has("lan0", enginetest.Group(n)), true)
	}
}

func TestManyAddressesCannotPushOutAnOrdinaryHost(t *testing.T) {
	r := newHostRig(t)
	r.fill(lan0, neighbour, 0xe, 0, 20)
	for n := range 66000 {
		r.fill(lan0, hostAddress(n), 2, 100+n, 1)
	}
	r.fill(lan0, neighbour, 0xe, 20, 20) // link-scope groups give way, whoever holds them
	for n := range 40 {
		equal(t, r.has("lan0", enginetest.Group(n)), true)
	}
}

func TestTheHostThatFillsAGroupWithSourcesGivesWay(t *testing.T) {
	r := newHostRig(t)
	r.record(lan0, neighbour, mld.Allow, group, source(5000))
	r.Report(lan0, mld.Allow, group, sourcesFrom(0, 1100)...)
	r.record(lan0, neighbour, mld.Allow, group, source(5001))
	r.Report(lan0, mld.Allow, group, sourcesFrom(0, 1100)...)
	view, _ := r.Engine.Group(r.Now, "lan0", group)
	equal(t, fmt.Sprint(len(view.Sources), view.Sources[1022].Address, view.Sources[1023].Address), fmt.Sprint(1024, source(5000), source(5001)))
	r.wantLogged("a heavy user gave way", "host", enginetest.Host.String())
}

func TestOneLinkOrHostCannotKeepTheBudgetFromAnother(t *testing.T) {
	const limit = 4 << 20
	for what, fill := range map[string]func(hostRig){
		"groups": func(r hostRig) { r.fill(lan0, enginetest.Host, 0xe, 10000, 40000) },
		"sources": func(r hostRig) {
			for n := range 200 {
				r.Report(lan0, mld.Allow, enginetest.Group(10000+n), sourcesFrom(0, 1024)...)
			}
		},
		"link scope": func(r hostRig) {
			for n := range 20000 {
				r.fill(lan0, hostAddress(n), 2, 10000+n, 1)
			}
		},
	} {
		for _, tracking := range []bool{false, true} {
			r := newProxyRig(t)
			reconfigure(r.Rig, upstream("wan0"), func(c *config.Config) { c.MaxStateMemory, c.Router.TrackListeners = limit, tracking })
			fill(r)
			if used := r.Engine.Memory().Used; used < limit*9/10 {
				t.Fatalf("%s: the filler got only %d bytes", what, used)
			}
			r.fill(lan1, neighbour, 0xe, 0, 300)
			r.fill(lan0, neighbour, 0xe, 0, 50)
			fill(r)
			for n := range 300 {
				if !r.has("lan1", enginetest.Group(n)) || n < 50 && !r.has("lan0", enginetest.Group(n)) {
					t.Fatalf("%s, tracking %v: the neighbour lacks group %d", what, tracking, n)
				}
			}
			if used := r.Engine.Memory().Used; used > limit+limit/10 {
				t.Errorf("%s: %d bytes are in use", what, used)
			}
		}
	}
}

func TestTheDefaultBudgetGrowsWithRaisedLimits(t *testing.T) {
	r := newHostRig(t)
	equal(t, r.Engine.Memory().Limit, 192<<20)
	reconfigure(r.Rig, func(c *config.Config) { c.Router.MaxGroups = 2_000_000 })
	if limit := r.Engine.Memory().Limit; limit < 2*2_000_000*176 {
		t.Errorf("two links of two million groups get %d bytes", limit)
	}
	r.DeleteLink(lan0)
	r.DeleteLink(lan1)
	equal(t, r.Engine.Memory().Limit, 192<<20)
}

// The budget is only as good as its weights, so each kind of state is compared with the heap.
func TestTheBudgetCoversWhatTheHeapHolds(t *testing.T) {
	heap := func() int {
		var statistics runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&statistics)
		return int(statistics.HeapAlloc)
	}
	for what, fill := range map[string]func(r hostRig, n int){
		"groups":  func(r hostRig, n int) { r.Report(lan0, mld.ToExclude, enginetest.Group(n)) },
		"hosts":   func(r hostRig, n int) { r.record(lan0, hostAddress(n), mld.Allow, enginetest.Group(n), source(1)) },
		"sources": func(r hostRig, n int) { r.Report(lan0, mld.Allow, enginetest.Group(n/300), sourcesFrom(n%300*3, 3)...) },
		"leaves": func(r hostRig, n int) {
			r.Report(lan0, mld.ToExclude, enginetest.Group(n))
			r.Report(lan0, mld.ToInclude, enginetest.Group(n))
		},
		"repeats": func(r hostRig, n int) {
			r.record(lan0, hostAddress(n), mld.IsExclude, enginetest.Group(n%20000), slices.Repeat(sourcesFrom(1, 1), 20)...)
		},
		"passers-by": func(r hostRig, n int) {
			r.Report(lan0, mld.IsExclude, enginetest.Group(n))
			r.record(lan0, hostAddress(n%100), mld.IsExclude, enginetest.Group(n/100))
			for host := 0; n%100 == 99 && host < 100; host++ {
				r.record(lan0, hostAddress(host), mld.ToInclude, enginetest.Group(n/100))
			}
		},
		"listeners": func(r hostRig, n int) {
			r.record(lan0, hostAddress(n), mld.IsExclude, enginetest.Group(n%20000), sourcesFrom(n, 2)...)
		},
	} {
		for _, tracking := range []bool{false, true} {
			r := newHostRig(t)
			reconfigure(r.Rig, func(c *config.Config) { c.Router.TrackListeners = tracking })
			r.Fill(lan1, 3000) // this fills the history and the buffers
			heapBefore, usedBefore := heap(), r.Engine.Memory().Used
			for n := range 30000 {
				fill(r, n)
			}
			held, used := heap()-heapBefore, r.Engine.Memory().Used-usedBefore
			if held > used+used/10 || held < used/3 {
				t.Errorf("%s, tracking %v: the heap holds %d bytes, but %d are charged", what, tracking, held, used)
			}
		}
	}
}

func TestAHostLimitLetsAHostChangeChannels(t *testing.T) {
	r := newHostRig(t)
	reconfigure(r.Rig, func(c *config.Config) { c.Router.MaxHostGroups = 2 })
	r.fill(lan0, enginetest.Host, 2, 0, 5)
	r.fill(lan0, enginetest.Host, 0xe, 0, 3)
	r.fill(lan0, neighbour, 0xe, 5, 1)
	equal(t, fmt.Sprint(r.views("lan0")[0].Groups, r.views("lan0")[0].Counters.Discarded[discard.HostLimit]), "8 1")
	r.Report(lan0, mld.ToInclude, enginetest.Group(0))
	r.Report(lan0, mld.ToExclude, enginetest.Group(2))
	r.Report(lan0, mld.ToExclude, enginetest.Group(0)) // it has given that place away
	r.Wait(2 * time.Second)
	equal(t, fmt.Sprint(r.has("lan0", enginetest.Group(0)), r.has("lan0", enginetest.Group(2))), "false true")
}

func TestOneHostsLeavesDoNotDelayAnothers(t *testing.T) {
	for _, packetsPerSecond := range []int{25, 100} {
		r, next := newHostRig(t), 1000
		churn := func(d time.Duration) {
			for end := r.Now.Add(d); r.Now < end; r.Wait(time.Second / time.Duration(packetsPerSecond)) {
				var records []mld.Record
				for range 36 {
					next++
					records = append(records, mld.Record{Type: mld.ToExclude, Group: enginetest.Group(next)}, mld.Record{Type: mld.ToInclude, Group: enginetest.Group(next)})
				}
				r.Hear(lan0, enginetest.Host, mld.Message{Type: mld.ReportV2, Records: records})
			}
		}
		for range 7 {
			r.record(lan0, neighbour, mld.ToExclude, group)
			churn(240 * time.Millisecond)
			r.record(lan0, neighbour, mld.ToInclude, group)
			churn(2040 * time.Millisecond)
			equal(t, r.has("lan0", group), false)
		}
		r.wantLogged("ignored a record", "reason", "query_backlog")
	}
}

func TestAHostIsNotBlamedForSourcesThatAnotherLists(t *testing.T) {
	r := newHostRig(t)
	reconfigure(r.Rig, func(c *config.Config) { c.MaxStateMemory = 1 << 20 })
	r.fill(lan0, neighbour, 0xe, 0, 40)
	for n := range 40 {
		r.Report(lan0, mld.Block, enginetest.Group(n), sourcesFrom(0, 1024)...)
	}
	r.fill(lan0, enginetest.Host, 0xe, 1000, 9000)
	r.fill(lan0, neighbour, 0xe, 40, 10)
	for n := range 50 {
		equal(t, r.has("lan0", enginetest.Group(n)), true)
	}
	equal(t, r.views("lan0")[0].Heaviest.Address, enginetest.Host)
}

func TestHostsWithoutANumberAreNotTakenForOneHeavyHost(t *testing.T) {
	r := newHostRig(t)
	for n := range 33000 {
		r.fill(lan0, hostAddress(n), 0xe, 100+n, 1)
	}
	r.fill(lan0, neighbour, 0xe, 0, 5)
	r.fill(lan0, enginetest.Host, 0xe, 100000, 70000)
	for n := range 5 {
		equal(t, r.has("lan0", enginetest.Group(n)), true)
	}
}
