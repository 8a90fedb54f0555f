package engine_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/engine/enginetest"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/proxy"
	"github.com/mld-agent/mld-agent/internal/router/policy"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// reconfigure applies the options to the settings that a rig starts with.
func reconfigure(r *enginetest.Rig, options ...func(*config.Config)) {
	c := config.Default()
	c.Interfaces = selector.Interfaces{"eth0", "lan*"}
	for _, option := range options {
		option(&c)
	}
	r.Engine.Reconfigure(r.Now, c)
}

func on(name selector.Pattern, change func(*config.Interface)) func(*config.Config) {
	return func(c *config.Config) {
		override := config.Override{Pattern: name, Interface: c.Interface}
		change(&override.Interface)
		c.Overrides = append(c.Overrides, override)
	}
}

func upstream(name string) func(*config.Config) {
	return func(c *config.Config) { c.Upstreams = append(c.Upstreams, proxy.Upstream{Name: name}) }
}

func denyGroup(i *config.Interface) {
	i.Router.Policy.Deny = []policy.Rule{{Groups: selector.Prefixes{netip.PrefixFrom(group, 128)}}}
}

func staticGroup(i *config.Interface) {
	i.Router.Static = map[netip.Addr]filter.Filter{group: filter.Any}
}

func TestReconfigureTouchesOnlyWhatChanged(t *testing.T) {
	watch(t, func(w *watched) {
		for index, name := range []string{"lan0", "lan1"} {
			w.SetLink(link(index+1, name))
			w.Report(index+1, mld.ToExclude, group)
			w.Wait(30 * time.Second)
		}
		w.Wait(time.Minute)
		w.want("lan0:up,learning lan0+ lan1:up,learning lan1+ lan0:up lan1:up")
		w.Ports.Sent = nil

		reconfigure(w.Rig)
		w.want("")
		w.wantSent()

		reconfigure(w.Rig, on("lan1", denyGroup))
		w.want("lan1- lan1:up,learning")
		w.wantSent("2m0s 2 fe80::5")
		kept, _ := w.Engine.Group(w.Now, "lan0", group)
		equal(t, kept.Uptime, 2*time.Minute)
		equal(t, kept.ExpiresIn, 140*time.Second)
	})
}

func TestReconfigureAddsAndRemovesInterfaces(t *testing.T) {
	watch(t, func(w *watched) {
		w.SetLink(link(1, "lan0"))
		w.SetLink(link(2, "dmz0"))
		w.Report(1, mld.ToExclude, group)
		w.want("lan0:up,learning lan0+")

		reconfigure(w.Rig, func(c *config.Config) { c.Interfaces = selector.Interfaces{"dmz0", "dmz1"} })
		w.want("eth0:removed lan0- lan0:removed dmz0:up,learning dmz1:absent")
		equal(t, w.Ports.IsOpen(1), false)
		w.Ports.Sent = nil
		w.Wait(time.Minute)
		w.wantSent("31.25s 2 fe80::5")
		w.want("dmz0:up")

		reconfigure(w.Rig, func(c *config.Config) { c.Interfaces = selector.Interfaces{"dmz*"} })
		w.want("dmz1:removed") // only a name is waited for
	})
}

func TestReconfigureChangesRoles(t *testing.T) {
	r := newHostRig(t)
	r.Report(lan0, mld.ToExclude, group)
	r.Report(lan1, mld.ToExclude, enginetest.Group(2))

	reconfigure(r.Rig, upstream("lan1"))
	r.wantChanges(lan1, "TO_EX ff1e::1 []")
	equal(t, r.views("lan1")[0].Upstream, true)
	equal(t, r.views("lan1")[0].Groups, 0)

	reconfigure(r.Rig, upstream("lan1"), on("lan0", func(i *config.Interface) { i.Router.MaxGroups = 9 }))
	r.wantChanges(lan1)

	reconfigure(r.Rig)
	r.wantChanges(lan1, "TO_IN ff1e::1 []")
	equal(t, r.views("lan1")[0].IsQuerier, true)
	equal(t, r.views("lan0")[0].Groups, 1)
}

func TestReconfigureMovesGroupsToANewUpstream(t *testing.T) {
	r := newProxyRig(t)
	r.SetLink(link(wan1, "wan1"))
	r.Report(lan0, mld.ToExclude, group)
	r.wantChanges(wan0, "TO_EX ff1e::1 []")
	reconfigure(r.Rig, upstream("wan1"))
	r.wantChanges(wan0, "TO_IN ff1e::1 []")
	r.wantChanges(wan1, "TO_EX ff1e::1 []")
}

func TestUpstreamFollowsPolicyAndStaticGroups(t *testing.T) {
	r := newProxyRig(t)
	const joined, left = "TO_EX ff1e::1 []", "TO_IN ff1e::1 []"
	step := func(want []string, options ...func(*config.Config)) {
		t.Helper()
		reconfigure(r.Rig, append(options, upstream("wan0"))...)
		r.wantChanges(wan0, want...)
	}
	step([]string{joined}, on("lan0", staticGroup))
	step([]string{left}, on("lan0", staticGroup), on("wan0", denyGroup))
	step(nil, on("wan0", func(i *config.Interface) { staticGroup(i); denyGroup(i) }))
	step([]string{joined}, on("wan0", staticGroup))
	step([]string{left})
}

func TestTighterPolicyWithdrawsTheAgentsOwnJoin(t *testing.T) {
	r := newProxyRig(t)
	r.join("wan0", group, filter.Any)
	r.join("wan0", enginetest.Group(2), filter.Any)
	r.wantChanges(wan0, "TO_EX ff1e::1 []", "TO_EX ff1e::2 []")
	reconfigure(r.Rig, upstream("wan0"), on("wan0", denyGroup))
	r.wantChanges(wan0, "TO_IN ff1e::1 []")
	equal(t, slices.Equal(r.Engine.JoinAddresses("wan0"), []netip.Addr{enginetest.Group(2)}), true)
}

func TestClearGroupsAndCounters(t *testing.T) {
	watch(t, func(w *watched) {
		w.SetLink(link(1, "lan0"))
		w.Fill(1, 3)
		w.Wait(time.Minute)
		w.want("lan0:up,learning lan0+ lan0+ lan0+ lan0:up")
		w.Ports.Sent = nil
		equal(t, w.Engine.ClearGroups(w.Now, "lan0", selector.Prefixes{netip.PrefixFrom(group, 127)}).Cleared, 2)
		equal(t, w.Engine.ClearGroups(w.Now, "eth0", nil), nil)
		w.want("lan0- lan0- lan0:up,learning")
		w.wantSent("1m0s 1 fe80::5")

		w.Ports.Drops = 7
		equal(t, w.Engine.ClearCounters(t.Context(), w.Rig, []string{"lan0"}), nil)
		counters := w.view("lan0").Counters
		equal(t, counters.KernelDrops+counters.Received[mld.ReportV2]+counters.Sent[mld.QueryV2], 0)
		equal(t, w.view("lan0").Groups, 1)
	})
}
