package engine_test

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/engine"
	"github.com/mld-agent/mld-agent/internal/engine/enginetest"
	"github.com/mld-agent/mld-agent/internal/linux/links"
	"github.com/mld-agent/mld-agent/internal/listener"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/proxy"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// The indexes of a hostRig's links.
const (
	lan0 = iota + 1
	lan1
	wan0
	wan1
)

// settle covers a leave's queries, and the repeats of the report that follows.
const settle = 4 * time.Second

var (
	source  = enginetest.Source
	querier = netip.MustParseAddr("fe80::1")

	recordNames = map[mld.RecordType]string{
		mld.IsInclude: "IS_IN", mld.IsExclude: "IS_EX", mld.ToInclude: "TO_IN", mld.ToExclude: "TO_EX", mld.Allow: "ALLOW", mld.Block: "BLOCK",
	}
)

// hostRig is an engine with lan0 and lan1 up, whose reports read as in "TO_EX ff1e::1 [2001:db8::1]".
type hostRig struct {
	*enginetest.Rig
	t *testing.T
}

func newHostRig(t *testing.T, upstreams ...string) hostRig {
	r := hostRig{t: t, Rig: enginetest.New(func(c *config.Config) {
		var err error
		c.Upstreams, err = selector.ParseAll(upstreams, proxy.ParseUpstream)
		equal(t, err, nil)
	})}
	r.SetLink(link(lan0, "lan0"))
	r.SetLink(link(lan1, "lan1"))
	return r
}

func newProxyRig(t *testing.T) hostRig {
	r := newHostRig(t, "wan0")
	r.SetLink(link(wan0, "wan0"))
	return r
}

func (r hostRig) join(name string, group netip.Addr, f filter.Filter) listener.Socket {
	r.t.Helper()
	socket := r.Engine.NewSocket()
	equal(r.t, r.Engine.Listen(r.Now, socket, name, group, f), nil)
	return socket
}

// takeReports returns what the host side has sent on a link since the last call, sorted.
func (r hostRig) takeReports(index int) (reports []string) {
	r.Ports.Sent = slices.DeleteFunc(r.Ports.Sent, func(s enginetest.Sent) bool {
		if s.Index != index || s.Type.IsQuery() {
			return false
		}
		for _, record := range s.Records {
			reports = append(reports, fmt.Sprint(recordNames[record.Type], " ", record.Group, " ", record.Sources))
		}
		if s.Type != mld.ReportV2 {
			reports = append(reports, fmt.Sprint(s.Type, " ", s.Group))
		}
		return true
	})
	slices.Sort(reports)
	return reports
}

func (r hostRig) wantReports(index int, want ...string) {
	r.t.Helper()
	slices.Sort(want)
	equal(r.t, strings.Join(r.takeReports(index), "; "), strings.Join(want, "; "))
}

// wantChanges lets things settle, and requires each record as often as the robustness says.
func (r hostRig) wantChanges(index int, want ...string) {
	r.t.Helper()
	r.Wait(settle)
	r.wantReports(index, slices.Repeat(want, 2)...)
}

func (r hostRig) views(name selector.Pattern) []engine.Interface {
	return r.Engine.Interfaces(r.Now, selector.Interfaces{name})
}

func TestUpstreamReportsTheMergeOfDownstreams(t *testing.T) {
	r := newProxyRig(t)
	r.Report(lan0, mld.Allow, group, source(1))
	r.wantChanges(wan0, "ALLOW ff1e::1 [2001:db8::1]")
	r.Report(lan1, mld.ToExclude, group, source(1), source(2))
	r.wantChanges(wan0, "TO_EX ff1e::1 [2001:db8::2]")
	r.Report(lan0, mld.Allow, group, source(3))
	r.wantChanges(wan0) // wanted already
	r.Report(lan0, mld.Block, group, source(1))
	r.wantChanges(wan0, "BLOCK ff1e::1 [2001:db8::1]")
	r.DeleteLink(lan1)
	r.wantChanges(wan0, "TO_IN ff1e::1 [2001:db8::3]")
	r.Wait(260 * time.Second)
	r.wantChanges(wan0, "BLOCK ff1e::1 [2001:db8::3]")
	r.wantReports(lan0)
}

func TestJoinAndDownstreamDoNotCancelEachOther(t *testing.T) {
	r := newProxyRig(t)
	socket := r.join("wan0", group, filter.Any)
	r.wantChanges(wan0, "TO_EX ff1e::1 []")
	r.Report(lan0, mld.ToExclude, group)
	r.Report(lan0, mld.ToInclude, group)
	r.wantChanges(wan0)
	r.Report(lan0, mld.ToExclude, group)
	r.Engine.CloseSocket(r.Now, socket)
	r.wantChanges(wan0)
	r.Report(lan0, mld.ToInclude, group)
	r.wantChanges(wan0, "TO_IN ff1e::1 []")
}

func TestLinkScopeStaysLocal(t *testing.T) {
	r := newProxyRig(t)
	for _, address := range []string{"ff02::fb", "ff12::1", "ff05::2"} {
		r.Report(lan0, mld.ToExclude, netip.MustParseAddr(address))
	}
	r.wantChanges(wan0, "TO_EX ff05::2 []")
	equal(t, r.views("lan0")[0].Groups, 3)
}

func TestOnlyTheHostSideRunsUpstream(t *testing.T) {
	r := newProxyRig(t)
	r.Report(wan0, mld.ToExclude, enginetest.Group(2))
	r.Report(lan0, mld.ToExclude, group)
	r.wantChanges(wan0, "TO_EX ff1e::1 []")
	r.Hear(wan0, querier, mld.Message{Type: mld.QueryV2, MaxResponseDelay: time.Second})
	r.Wait(time.Second)
	r.wantReports(wan0, "IS_EX ff1e::1 []")
	view := r.views("wan0")[0]
	equal(t, view.Groups, 0)
	equal(t, view.Counters.Sent[mld.QueryV2], 0)
}

func TestSeveralUpstreamsShareByGroupAndSource(t *testing.T) {
	r := newHostRig(t, "wan0", "wan1,group=ff1e::/120,source=2001:db8::/120")
	r.SetLink(link(wan0, "wan0"))
	r.SetLink(link(wan1, "wan1"))
	r.Report(lan0, mld.Allow, group, source(1), source(0x100))
	r.Report(lan0, mld.Allow, enginetest.Group(0x100), source(1))
	r.Report(lan1, mld.ToExclude, enginetest.Group(2))
	r.Report(lan1, mld.ToExclude, enginetest.Group(0x200))
	r.wantChanges(wan0, "ALLOW ff1e::1 [2001:db8::100]", "ALLOW ff1e::100 [2001:db8::1]", "TO_EX ff1e::2 []", "TO_EX ff1e::200 []")
	r.wantChanges(wan1, "ALLOW ff1e::1 [2001:db8::1]", "TO_EX ff1e::2 []")
	r.Report(lan0, mld.Block, group, source(1))
	r.wantChanges(wan0)
	r.wantChanges(wan1, "BLOCK ff1e::1 [2001:db8::1]")
}

func TestUpstreamReportsEverythingAgain(t *testing.T) {
	r := newHostRig(t, "wan0")
	r.Report(lan0, mld.ToExclude, group, source(1))
	r.join("wan0", enginetest.Group(2), filter.Filter{Sources: filter.NewSet(source(2))})
	r.wantChanges(wan0)
	wantEverything := func(l links.Link) {
		t.Helper()
		r.Ports.Sent = nil
		r.SetLink(l)
		r.Wait(0)
		equal(t, len(r.Ports.Sent), 1)
		equal(t, r.Ports.Sent[0].From, l.Addresses[0])
		r.wantChanges(l.Index, "TO_EX ff1e::1 [2001:db8::1]", "ALLOW ff1e::2 [2001:db8::2]")
	}

	up := link(wan0, "wan0")
	wantEverything(up) // late
	for _, unusable := range []links.Link{{Problem: "no carrier"}, {AddressProblem: "tentative"}} {
		unusable.Index, unusable.Name = wan0, "wan0"
		r.SetLink(unusable)
		r.wantChanges(wan0)
		wantEverything(up)
	}
	up.MTU = 1400
	r.SetLink(up)
	r.wantChanges(wan0)
	up.Addresses = []netip.Addr{netip.MustParseAddr("fe80::6")}
	wantEverything(up)
	r.DeleteLink(wan0)
	wantEverything(link(9, "wan0"))
}

func TestUpstreamFallsBackAndReturns(t *testing.T) {
	r := newProxyRig(t)
	r.Hear(wan0, querier, mld.Message{Type: mld.QueryV1, MaxResponseDelay: time.Second})
	r.Report(lan0, mld.Allow, group, source(1))
	r.Wait(10 * time.Second)
	r.wantChanges(wan0, "report_v1 ff1e::1")
	r.Report(lan0, mld.Block, group, source(1))
	r.Wait(246*time.Second - 1)
	r.wantReports(wan0, fmt.Sprint(mld.Done, " ff1e::1"))
	equal(t, r.views("wan0")[0].Version, mld.V1)
	r.Wait(1)
	equal(t, r.views("wan0")[0].Version, mld.V2)
}

func TestRouterHearsTheAgentsOwnJoin(t *testing.T) {
	r := newProxyRig(t)
	socket := r.join("lan0", group, filter.Any)
	r.wantChanges(lan0, "TO_EX ff1e::1 []")
	r.wantChanges(wan0, "TO_EX ff1e::1 []")
	r.Report(lan0, mld.ToInclude, group) // another host leaves
	r.Wait(time.Hour)
	r.wantChanges(wan0)
	r.Engine.CloseSocket(r.Now, socket)
	r.wantChanges(wan0, "TO_IN ff1e::1 []")
}

func TestJoinsOutlastTheirLink(t *testing.T) {
	for name, leave := range map[string]func(hostRig, listener.Socket){
		"close": func(r hostRig, s listener.Socket) { r.Engine.CloseSocket(r.Now, s) },
		"leave": func(r hostRig, s listener.Socket) {
			equal(r.t, r.Engine.Listen(r.Now, s, "lan0", group, filter.Filter{}), nil)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newHostRig(t)
			socket := r.join("lan0", group, filter.Any)
			r.wantChanges(lan0, "TO_EX ff1e::1 []")
			r.DeleteLink(lan0)
			equal(t, r.views("lan0")[0].State, notify.Absent)
			r.SetLink(link(9, "lan0"))
			r.wantChanges(9, "TO_EX ff1e::1 []")

			r.DeleteLink(9)
			leave(r, socket)
			r.Wait(0)
			equal(t, len(r.views("lan0")), 0)
			equal(t, errors.Is(r.Engine.Listen(r.Now, socket, "lan0", group, filter.Any), engine.ErrUnknownInterface), true)
		})
	}
}

func TestStopLeavesEverything(t *testing.T) {
	r := newHostRig(t, "wan0", "wan1,group=ff1e::2") // wan1 stays absent
	r.SetLink(link(wan0, "wan0"))
	r.Report(lan0, mld.ToExclude, group)
	r.Report(lan0, mld.ToExclude, enginetest.Group(2))
	r.join("lan1", enginetest.Group(3), filter.Filter{Sources: filter.NewSet(source(1))})
	r.Wait(settle)
	r.Ports.Sent = nil

	start := r.Now
	r.Engine.LeaveAll(start)
	for next := start; next != deadline.Never; next = r.Engine.SendLeaves(next) {
		if next.Sub(start) > time.Second {
			t.Fatalf("still leaving after %v", next.Sub(start))
		}
	}
	block := "BLOCK ff1e::3 [2001:db8::1]"
	r.wantReports(wan0, "TO_IN ff1e::1 []", "TO_IN ff1e::1 []", block, block)
	r.wantReports(lan1, block, block)
	equal(t, len(r.Ports.Sent), 0)
}
