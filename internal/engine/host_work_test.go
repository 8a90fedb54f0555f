package engine_test

import (
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/engine"
	"github.com/mld-agent/mld-agent/internal/engine/enginetest"
	"github.com/mld-agent/mld-agent/internal/listener"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/router/policy"
	"github.com/mld-agent/mld-agent/internal/selector"
)

func including(first, count int) filter.Filter {
	return filter.Filter{Sources: sourcesFrom(first, count)}
}

// countReports returns how many records or MLDv1 messages of a kind a link has carried since the last call.
func (r hostRig) countReports(index int, kind string) (count int) {
	for _, report := range r.takeReports(index) {
		if strings.HasPrefix(report, kind) {
			count++
		}
	}
	return count
}

func TestTheHostSideWorksInSlices(t *testing.T) {
	const groups = 20000
	down := link(wan0, "wan0")
	down.Problem = "no carrier"
	denyAll := func(c *config.Config) { c.Router.Policy.Deny = []policy.Rule{{}}; upstream("wan0")(c) }
	for what, c := range map[string]struct {
		input func(hostRig)
		kind  string
		want  int
	}{
		"a flap":          {func(r hostRig) { r.SetLink(down); r.SetLink(link(wan0, "wan0")) }, "TO_EX", 2 * groups},
		"a new policy":    {func(r hostRig) { reconfigure(r.Rig, denyAll) }, "TO_IN", 2 * groups},
		"a removal":       {func(r hostRig) { reconfigure(r.Rig) }, "TO_IN", 2 * groups},
		"a stop":          {func(r hostRig) { r.Engine.LeaveAll(r.Now); r.SetLink(link(wan0, "wan0")) }, "TO_IN", 2 * groups},
		"an MLDv1 query":  {func(r hostRig) { r.Hear(wan0, querier, mld.Message{Type: mld.QueryV1}) }, "report_v1", groups},
		"a hurried query": {func(r hostRig) { r.Hear(wan0, querier, mld.Message{Type: mld.QueryV2}) }, "IS_EX", groups},
		"a new role": {func(r hostRig) {
			reconfigure(r.Rig, func(c *config.Config) { c.Interfaces = selector.Interfaces{"lan*", "wan0"} })
		}, "TO_IN", 2 * groups},
	} {
		t.Run(what, func(t *testing.T) {
			r := newProxyRig(t)
			r.Fill(lan0, groups)
			r.Wait(settle)
			r.Ports.Sent = nil
			r.wantShort(what, func() { c.input(r) })
			r.settleInTurns(time.Second)
			equal(t, r.countReports(wan0, c.kind), c.want)
			if what == "a new role" {
				equal(t, r.views("wan0")[0].IsQuerier, true)
			}
			r.settleInTurns(5 * time.Minute)
			equal(t, r.Engine.Memory().Used, 0)
		})
	}
}

func TestSocketsCloseInSlices(t *testing.T) {
	r := newProxyRig(t)
	large := r.Engine.NewSocket()
	for n := range 10000 {
		equal(t, r.Engine.Listen(r.Now, large, "wan0", enginetest.Group(30000+n), filter.Any), nil)
	}
	sockets := []listener.Socket{large}
	for n := range 300 {
		r.wantShort("a join", func() { sockets = append(sockets, r.join("wan0", enginetest.Group(50000), including(n*50, 100))) })
	}
	r.Fill(lan0, 20000)
	r.wantShort("a query", func() { r.Hear(wan0, querier, mld.Message{Type: mld.QueryV2, Group: enginetest.Group(50000)}) })
	r.wantShort("closing", func() {
		for _, socket := range sockets {
			r.Engine.CloseSocket(r.Now, socket)
		}
	})
	equal(t, r.views("wan0")[0].Joins, r.views("lan0")[0].Groups)
	r.Wait(time.Hour)
	equal(t, r.Engine.Memory().Used, 0)
}

func TestClientsGetOnlyAShareOfTheBudget(t *testing.T) {
	r := newProxyRig(t)
	reconfigure(r.Rig, upstream("wan0"), func(c *config.Config) { c.MaxStateMemory = 1 << 20 })
	socket := r.Engine.NewSocket()
	fill := func(want string) {
		t.Helper()
		var err error
		for n := 0; err == nil; n++ {
			err = r.Engine.Listen(r.Now, socket, "wan0", enginetest.Group(n), including(0, 2))
		}
		if !errors.Is(err, listener.ErrLimit) || !strings.Contains(err.Error(), want) {
			t.Fatalf("got %v, want %q", err, want)
		}
	}
	fill("may take 262144 of the 1048576 bytes")
	if used := r.Engine.Memory().Used; used > 1<<18 || used < 1<<17 {
		t.Fatalf("%d bytes are charged", used)
	}
	equal(t, r.Engine.Listen(r.Now, socket, "wan0", group, including(0, 1)), nil) // less always fits
	r.Engine.CloseSocket(r.Now, socket)
	r.Wait(settle)
	equal(t, r.Engine.Memory().Used, 0)

	r.Fill(lan0, 5000)
	socket = r.Engine.NewSocket()
	fill("are used up")
}

func TestTheBudgetCoversTheHostSide(t *testing.T) {
	heap := func(r hostRig) int {
		var statistics runtime.MemStats
		r.Ports.Sent = nil
		runtime.GC()
		runtime.ReadMemStats(&statistics)
		return int(statistics.HeapAlloc)
	}
	const count = 17000 // just past a doubling
	for what, fill := range map[string]func(r hostRig, s listener.Socket, n int){
		"groups": func(r hostRig, _ listener.Socket, n int) { r.Report(lan0, mld.ToExclude, enginetest.Group(n)) },
		"sources": func(r hostRig, _ listener.Socket, n int) {
			r.Report(lan0, mld.Allow, enginetest.Group(n/10), sourcesFrom(n%10*5, 5)...)
		},
		"shared groups": func(r hostRig, _ listener.Socket, n int) {
			r.Report(lan0+n%2, mld.Allow, enginetest.Group(n/2), sourcesFrom(n%2*5, 5)...)
		},
		"joins": func(r hostRig, s listener.Socket, n int) {
			equal(t, r.Engine.Listen(r.Now, s, "wan0", enginetest.Group(n), including(0, n%4*3+1)), nil)
		},
	} {
		r := newProxyRig(t)
		r.Fill(lan1, 3000) // this fills the history and the buffers
		r.Wait(time.Hour)
		before, socket := heap(r), r.Engine.NewSocket()
		for n := range count {
			fill(r, socket, n)
		}
		for n := range count { // every answer is now pending, and so is every State Change Report
			r.Hear(wan0, querier, mld.Message{Type: mld.QueryV2, Group: enginetest.Group(n), MaxResponseDelay: time.Minute})
		}
		held, used := heap(r)-before, r.Engine.Memory().Used
		if held > used || held < used/2 {
			t.Errorf("%s: the heap holds %d bytes, but %d are charged", what, held, used)
		}
		r.Engine.CloseSocket(r.Now, socket)
		r.Wait(time.Hour)
		if left := heap(r) - before; left > held/20 || r.Engine.Memory().Used != 0 {
			t.Errorf("%s: %d of %d bytes are left, and %d charged", what, left, held, r.Engine.Memory().Used)
		}
	}
}

func TestAReloadNamesTheJoinsThatItCosts(t *testing.T) {
	r := newProxyRig(t)
	socket := r.join("lan0", group, including(1, 2))
	for _, name := range []string{"lan1", "wan0"} {
		equal(t, r.Engine.Listen(r.Now, socket, name, group, filter.Any), nil)
	}
	lose := func(cause error, want string, options ...func(*config.Config)) {
		t.Helper()
		reconfigure(r.Rig, options...)
		r.Wait(settle)
		lost, held := r.Engine.TakeLostJoins(socket)
		equal(t, len(lost), 1)
		equal(t, lost[0].Cause, cause)
		equal(t, fmt.Sprint(lost[0].Interface, " ", lost[0].Kept.Sources, held), want)
	}
	lose(engine.ErrForbidden, "lan0 [2001:db8::2] 3", upstream("wan0"), on("lan0", func(i *config.Interface) {
		i.Router.Policy.Deny = []policy.Rule{{Sources: selector.Prefixes{netip.PrefixFrom(source(1), 128)}}}
	}))
	equal(t, r.Engine.JoinFilter("lan0", group).Equal(including(2, 1)), true)
	lose(engine.ErrRoleChanged, "wan0 [] 2", func(c *config.Config) { c.Interfaces = selector.Interfaces{"lan*", "wan0"} })
	lose(engine.ErrUnknownInterface, "lan1 [] 1", func(c *config.Config) { c.Interfaces = selector.Interfaces{"lan0"} })
}
