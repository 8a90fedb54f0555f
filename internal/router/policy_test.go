package router_test

import (
	"net/netip"
	"testing"

	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/router"
	"github.com/mld-agent/mld-agent/internal/router/policy"
	"github.com/mld-agent/mld-agent/internal/selector"
)

var ssmGroup = addr("ff3e::8000:1")

func prefixes(addresses ...netip.Addr) (list selector.Prefixes) {
	for _, a := range addresses {
		list = append(list, netip.PrefixFrom(a, 128))
	}
	return list
}

// rules match G from the given sources, or from all if there are none.
func rules(letters string) []policy.Rule {
	return []policy.Rule{{Groups: prefixes(groupG), Sources: prefixes(sources(letters)...)}}
}

func only(letters string) filter.Filter {
	return filter.Filter{Sources: filter.NewSet(sources(letters)...)}
}

func allow(letters string) func(*router.Config) {
	return func(c *router.Config) { c.Policy.Allow = rules(letters) }
}

func deny(letters string) func(*router.Config) {
	return func(c *router.Config) { c.Policy.Deny = rules(letters) }
}

func static(f filter.Filter) func(*router.Config) {
	return func(c *router.Config) { c.Static = map[netip.Addr]filter.Filter{groupG: f} }
}

func mapTo(letters string) func(*router.Config) {
	return func(c *router.Config) {
		c.SSMMappings = []router.SSMMapping{{Groups: prefixes(groupG, ssmGroup), Sources: only(letters).Sources}}
	}
}

func ignoreV1(c *router.Config) { c.IgnoreV1 = true }
func passive(c *router.Config)  { c.Passive = true }

// reconfigure applies the options to the defaults.
func (r *rig) reconfigure(options ...func(*router.Config)) *rig {
	r.config = router.DefaultConfig()
	for _, option := range options {
		option(&r.config)
	}
	r.Reconfigure(r.clock(), r.config)
	return r.drain()
}

func (r *rig) clear(groups ...netip.Addr) *rig {
	r.ClearGroups(r.clock(), prefixes(groups...))
	return r.drain()
}

func (r *rig) on(group netip.Addr) *rig {
	r.group = group
	return r
}

func TestStaticGroupOutlastsListeners(t *testing.T) {
	r := newRig(t, static(only("a")))
	r.record(mld.Allow, "ab").want("+a; +b")
	if groups, sources := r.Size(); groups != 1 || sources != 2 {
		t.Fatalf("%d groups and %d sources, want 1 and 2", groups, sources)
	}
	r.record(mld.Block, "ab").run(2 * sec).want("Q(G,ab); Q(G,ab); -b leave")
	r.record(mld.ToExclude, "ac").want("+*; +!c; -a filter")
	if view, _ := r.Group(r.clock(), groupG); view.Static || view.ExpiresIn != 260*sec {
		t.Fatalf("the learned any-source join is shown as %+v", view)
	}
	r.at(262*sec, "+a; -!c timeout; -* timeout")
	r.clear().end()
	if view, _ := r.Group(r.clock(), groupG); !view.Static || len(view.Sources) != 1 || !view.Sources[0].Static {
		t.Fatalf("shown as %+v", view)
	}
	r.Close(r.clock(), notify.LinkLoss)
	r.drain().want("-a link")
}

func TestStaticGroupIsReconfigured(t *testing.T) {
	r := newRig(t).record(mld.Allow, "b")
	r.reconfigure(static(filter.Any)).want("+b; +*; -b policy")
	r.reconfigure(static(only("ac"))).want("+a; +b; +c; -* policy")
	r.reconfigure(static(only("ac")), deny("c")).want("-c policy")
	r.reconfigure().want("-a policy")
	newRig(t, static(filter.Any), deny("")).want("")
}

func TestSSMMapping(t *testing.T) {
	t.Run("an MLDv1 host", func(t *testing.T) {
		r := newRig(t, mapTo("ab")).on(ssmGroup)
		r.reportV1().want("+a; +b")
		r.done().reportV1().run(10 * sec).want("Q(G,ab); Q(G,ab) S")
		r.done().run(12 * sec).want("Q(G,ab); Q(G,ab); -a leave; -b leave")
		r.end()
	})
	t.Run("an MLDv1 interface", func(t *testing.T) {
		r := newRig(t, mapTo("ab"), version1).on(ssmGroup)
		r.reportV1().done().run(2 * sec).want("+a; +b; Q(G); Q(G); -a leave; -b leave")
		r.end()
	})
	t.Run("an MLDv2 host keeps its exclusions and its own sources", func(t *testing.T) {
		r := newRig(t, mapTo("abd"), deny("d"))
		r.record(mld.ToExclude, "b").other(mld.Allow, "c").want("+a; policy; +c")
	})
	t.Run("a new mapping replaces the old sources", func(t *testing.T) {
		r := newRig(t, mapTo("ab")).on(ssmGroup).reportV1()
		r.reconfigure(mapTo("bc")).reportV1().run(2 * sec).want("+a; +b; Q(G,ab); +c; Q(G,b) S; Q(G,a); -a leave")
	})
}

func TestSSMRangeIsSettable(t *testing.T) {
	moved := func(c *router.Config) { c.SSMRange = prefixes(groupG) }
	r := newRig(t).record(mld.ToExclude, "").other(mld.Allow, "a")
	r.reconfigure(moved).want("+*; +a; -* policy")
	r.record(mld.IsExclude, "").reportV1().want("any_source_in_ssm_range; any_source_in_ssm_range")
	r.on(ssmGroup).reportV1().want("+*")
}

func TestAllowAndDeny(t *testing.T) {
	r := newRig(t, allow("ab"), deny("b"))
	r.record(mld.ToExclude, "").reportV1().want("policy; policy")
	r.record(mld.Allow, "abc").want("+a; policy")
	r.record(mld.ToInclude, "c").want("Q(G,a); policy") // still a leave
	r.on(addr("ff1e::2")).record(mld.Allow, "a").want("policy")
	r.on(addr("ff02::fb")).record(mld.ToExclude, "").want("+*")
}

func TestDeniedSourceWithinAnAnySourceJoin(t *testing.T) {
	r := newRig(t, deny("a")).generalQuery(lower)
	r.record(mld.ToExclude, "").record(mld.IsExclude, "a").want("+*")
	if r.Wants(sources("a")[0], groupG) || !r.Wants(sources("b")[0], groupG) {
		t.Fatal("want b, and not a")
	}
	// The Requested List now holds a, and outlasts the filter timer.
	r.queryV2("", false).run(2 * sec).want("-* leave")
	r.end()
}

func TestScopeBoundary(t *testing.T) {
	for _, c := range []struct {
		boundary    int
		group, want string
	}{
		{5, "ff12::1", "+*"},
		{5, "ff13::1", "scope_boundary"},
		{5, "ff15::1", "scope_boundary"},
		{5, "ff18::1", "+*"},
		{14, "ff1f::1", "scope_boundary"},
	} {
		r := newRig(t, func(config *router.Config) { config.Policy.ScopeBoundary = c.boundary })
		r.on(addr(c.group)).record(mld.ToExclude, "").want(c.want)
	}
}

func TestPassiveRouterLearnsAndNeverQueries(t *testing.T) {
	r := newRig(t, passive)
	r.record(mld.ToExclude, "").record(mld.ToInclude, "").generalQuery(higher).wantQuerier(higher)
	r.run(260 * sec).want("+*; -* timeout")
	r.clear().end()
	if len(r.sent) > 0 {
		t.Fatalf("sent %v", r.sent)
	}
	r.showGeneral = true
	r.reconfigure().want("Q()")
	r.record(mld.ToExclude, "").record(mld.ToInclude, "").want("+*; Q(G)")
	r.reconfigure(passive).run(r.now + 300*sec).want("-* leave")
}

func TestIgnoreV1(t *testing.T) {
	r := newRig(t, ignoreV1)
	r.reportV1().record(mld.ToExclude, "").done().want("v1_ignored; +*; v1_ignored")

	r = newRig(t).reportV1()
	r.reconfigure(ignoreV1).reportV1().run(2 * sec).want("+*; Q(G); v1_ignored; Q(G); -* leave")
	r = newRig(t, mapTo("a")).reportV1()
	r.reconfigure(mapTo("a"), ignoreV1).run(2 * sec).want("+a; Q(G,a); Q(G,a); -a leave")
}

func TestRFC9777Interval(t *testing.T) {
	r := newRig(t, func(c *router.Config) { c.Timers.RFC9777Interval = true }).generalQuery(lower)
	r.record(mld.ToExclude, "").want("+*")
	r.at(270*sec, "-* timeout")
}

func TestClearQueriesAtOnceAndLearnsAgain(t *testing.T) {
	r := newRig(t).run(100*sec).record(mld.ToExclude, "a").records(mld.Record{Type: mld.ToExclude, Group: addr("ff1e::2")})
	r.forget()
	r.showGeneral = true
	r.clear(groupG).want("-!a cleared; -* cleared; Q()")
	if !r.run(110*sec-1).Learning() || r.run(110*sec).Learning() {
		t.Fatal("learning does not end with the query's response time")
	}
	r.generalQuery(lower).clear().want("-*@ff1e::2 cleared; Q()")
	r.wantQuerier(lower)
}

func TestLowerLimitsKeepWhatIsJoined(t *testing.T) {
	r := newRig(t).record(mld.Allow, "ab").records(mld.Record{Type: mld.ToExclude, Group: addr("ff1e::2")})
	r.forget()
	r.reconfigure(func(c *router.Config) { c.MaxGroups, c.MaxSources = 1, 1 }).want("")
	r.run(100*sec).record(mld.IsInclude, "abc").want("source_limit")
	r.wantState("IN a=260 b=260")
}

func TestRefreshUnderPolicyDoesNotAllocate(t *testing.T) {
	plain := addr("ff1e::2")
	r := newRig(t, static(only("c")), mapTo("ab"), deny("d"))
	packets := []*mld.Packet{
		{Source: host, Message: mld.Message{Type: mld.ReportV1, Group: ssmGroup}},
		{Source: host, Message: mld.Message{Type: mld.ReportV2, Records: []mld.Record{
			{Type: mld.IsInclude, Group: groupG, Sources: sources("abc")},
			{Type: mld.IsExclude, Group: plain, Sources: sources("a")},
		}}},
	}
	allocations := testing.AllocsPerRun(100, func() {
		for _, packet := range packets {
			r.Receive(0, packet)
			r.ReceiveExcess(0, packet)
		}
	})
	if groups, _ := r.Size(); allocations != 0 || groups != 3 {
		t.Errorf("%v allocations for %d groups, want 0 for 3", allocations, groups)
	}
}
