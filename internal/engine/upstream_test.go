package engine_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/cause"
	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// wantProblem requires one problem, with the cause and with each text in its detail or cure.
func (r hostRig) wantProblem(name selector.Pattern, code cause.Code, texts ...string) {
	r.t.Helper()
	problems := r.views(name)[0].Problems
	if len(problems) != 1 || problems[0].Cause != code {
		r.t.Fatalf("%s has the problems %+v, want one with the cause %q", name, problems, code)
	}
	for _, text := range texts {
		if !strings.Contains(problems[0].Detail+" "+problems[0].Cure, text) {
			r.t.Errorf("%+v lacks %q", problems[0], text)
		}
	}
}

func (r hostRig) wantNoProblem(name selector.Pattern) {
	r.t.Helper()
	if problems := r.views(name)[0].Problems; len(problems) > 0 {
		r.t.Fatalf("%s has the problems %+v", name, problems)
	}
}

func generalQuery() mld.Message { return mld.DefaultTimers().Query(mld.V2, netip.Addr{}) }

func TestUpstreamShowsItsQuerierUntilItFallsSilent(t *testing.T) {
	r := newProxyRig(t)
	r.Hear(wan0, querier, mld.Message{Type: mld.QueryV2, Robustness: 3, QueryInterval: time.Minute, MaxResponseDelay: 4 * time.Second})
	r.Wait(7 * time.Second)
	view := r.views("wan0")[0]
	equal(t, fmt.Sprint(view.Querier, view.QuerierVersion, view.SinceLastQuery), "fe80::1 2 7s")
	equal(t, fmt.Sprint(view.Timers.Robustness, view.Timers.QueryInterval, view.Timers.QueryResponseInterval), "3 1m0s 4s")
	r.Wait(175*time.Second - 1)
	r.wantNoProblem("wan0")
	r.Wait(time.Hour)
	r.wantProblem("wan0", cause.NotArriving, "join-repeat-interval")
	equal(t, r.views("wan0")[0].Querier, netip.Addr{})
	equal(t, r.Logs.FilterMessage("the upstream has no querier").Len(), 1)
	r.Hear(wan0, querier, generalQuery())
	r.wantNoProblem("wan0")
}

func TestQueriesFromOtherAddressesAreAnsweredOnlyIfAllowed(t *testing.T) {
	for _, from := range []netip.Addr{netip.IPv6Unspecified(), source(1)} {
		r := newProxyRig(t)
		r.Report(lan0, mld.ToExclude, group)
		r.wantChanges(wan0, "TO_EX ff1e::1 []")
		r.Hear(wan0, from, generalQuery())
		r.Wait(10 * time.Second)
		r.wantReports(wan0)
		r.wantProblem("wan0", cause.NotArriving, from.String(), "require-link-local-querier: false")

		reconfigure(r.Rig, upstream("wan0"), func(c *config.Config) { c.Host.AnyQuerier = true })
		r.Hear(wan0, from, generalQuery())
		r.Hear(lan0, from, generalQuery())
		r.Wait(10 * time.Second)
		r.wantReports(wan0, "IS_EX ff1e::1 []")
		r.wantNoProblem("wan0")
		equal(t, r.views("lan0")[0].IsQuerier, true)
	}
}

func TestJoinsAreRepeatedOnlyWhileNobodyAsks(t *testing.T) {
	r := newProxyRig(t)
	reconfigure(r.Rig, upstream("wan0"), on("wan0", func(i *config.Interface) { staticGroup(i); i.Host.RepeatInterval = time.Minute }))
	r.wantChanges(wan0, "TO_EX ff1e::1 []")
	r.Wait(5*time.Minute + 10*time.Second)
	equal(t, len(r.takeReports(wan0)), 5)
	r.wantNoProblem("wan0")
	for range 5 {
		r.Hear(wan0, querier, generalQuery())
		r.Wait(50 * time.Second)
	}
	equal(t, len(r.takeReports(wan0)), 5)
}

// newFailoverRig is a proxy that prefers wan0 to wan1, and has a static group on lan0.
func newFailoverRig(t *testing.T, trigger config.Trigger) hostRig {
	r := newHostRig(t)
	reconfigure(r.Rig, upstream("wan0"), upstream("wan1"), func(c *config.Config) { c.Failover.On = trigger }, on("lan0", staticGroup))
	r.SetLink(link(wan1, "wan1"))
	r.SetLink(link(wan0, "wan0"))
	r.Engine.LinksKnown(r.Now)
	r.wantCarrier("wan0")
	return r
}

func (r hostRig) wantCarrier(want string) {
	r.t.Helper()
	for _, name := range []string{"wan0", "wan1"} {
		if joined := !r.Engine.JoinFilter(name, group).IsNone(); joined != (name == want) {
			r.t.Fatalf("at %v: %s has the join: %v, but it belongs on %s", time.Duration(r.Now), name, joined, want)
		}
	}
}

func (r hostRig) cut(index int, name string) {
	down := link(index, name)
	down.Problem = "no carrier"
	r.SetLink(down)
}

func TestJoinsFailOverAndReturnAfterTheHoldDown(t *testing.T) {
	r := newFailoverRig(t, config.LostLink)
	r.Wait(time.Hour) // silence is no failure
	r.wantCarrier("wan0")
	r.cut(wan0, "wan0")
	r.wantCarrier("wan1")
	r.wantProblem("wan0", cause.None, "lost its link")
	r.SetLink(link(wan0, "wan0"))
	r.Wait(20 * time.Second)
	r.cut(wan0, "wan0") // a flap starts the hold-down again
	r.SetLink(link(wan0, "wan0"))
	r.Wait(30*time.Second - 1)
	r.wantCarrier("wan1")
	r.Wait(1)
	r.wantCarrier("wan0")
	equal(t, r.views("wan0")[0].FailedOver, false)
}

func TestHoldDownEndsWhenTheStandbyFails(t *testing.T) {
	r := newFailoverRig(t, config.LostLink)
	r.DeleteLink(wan0)
	r.SetLink(link(wan0, "wan0"))
	r.wantCarrier("wan1")
	r.cut(wan1, "wan1")
	r.wantCarrier("wan0")
	r.SetLink(link(wan1, "wan1"))
	r.wantCarrier("wan0")
}

func TestJoinsFailOverWhenTheQuerierFallsSilent(t *testing.T) {
	r := newFailoverRig(t, config.LostQuerier)
	for range 2 {
		r.Wait(125 * time.Second)
		r.Hear(wan1, querier, generalQuery())
	}
	r.wantCarrier("wan0")
	r.Wait(5 * time.Second)
	r.wantCarrier("wan1")
	r.cut(wan0, "wan0")
	r.SetLink(link(wan0, "wan0"))
	r.Wait(time.Minute) // the link alone is not enough
	r.wantCarrier("wan1")
	r.Hear(wan0, querier, generalQuery())
	r.Wait(30 * time.Second)
	r.wantCarrier("wan0")
}

func TestNothingFailsOverUnlessAsked(t *testing.T) {
	r := newFailoverRig(t, config.NoFailover)
	r.cut(wan0, "wan0")
	r.wantCarrier("wan0")
	r.wantNoProblem("wan0")
	reconfigure(r.Rig, upstream("wan0"), upstream("wan1"), func(c *config.Config) { c.Failover.On = config.LostLink }, on("lan0", staticGroup))
	r.wantCarrier("wan1")
}

func TestAStrayQueryNeitherFailsAnUpstreamNorHidesItsFailure(t *testing.T) {
	for _, stray := range []mld.Message{
		{Type: mld.QueryV2, Robustness: 1, QueryInterval: time.Second},
		{Type: mld.QueryV2, Robustness: 7, QueryInterval: mld.MaxQueryInterval},
	} {
		r, usual := newFailoverRig(t, config.LostQuerier), netip.MustParseAddr("fe80::2")
		for round := range 8 {
			if round < 5 {
				r.Hear(wan0, usual, generalQuery())
				r.wantCarrier("wan0")
			}
			if round == 0 {
				r.Hear(wan0, querier, stray)
			}
			r.Hear(wan1, usual, generalQuery())
			r.Wait(125 * time.Second)
		}
		r.wantCarrier("wan1")
	}
}
