package router_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/router"
	"github.com/mld-agent/mld-agent/internal/router/policy"
)

var (
	someGroups  = []netip.Addr{groupG, addr("ff15::1"), ssmGroup}
	someLetters = rapid.StringOfN(rapid.RuneFrom([]rune("abc")), 0, 3, -1)
	someFilter  = rapid.Custom(func(t *rapid.T) filter.Filter {
		return filter.Filter{Exclude: rapid.Bool().Draw(t, "exclude"), Sources: only(someLetters.Draw(t, "sources")).Sources}
	})
	someRules = rapid.SliceOfN(rapid.Custom(func(t *rapid.T) policy.Rule {
		return policy.Rule{
			Groups:  prefixes(rapid.SliceOfN(rapid.SampledFrom(someGroups), 0, 2).Draw(t, "groups")...),
			Sources: prefixes(sources(someLetters.Draw(t, "sources"))...),
		}
	}), 0, 1)
	somePause = rapid.SampledFrom([]time.Duration{0, 0, sec, 2 * sec, 50 * sec, 259 * sec})
)

func drawConfig(t *rapid.T) router.Config {
	rarely := func(label string) bool { return rapid.IntRange(0, 4).Draw(t, label) == 4 }
	c := router.DefaultConfig()
	c.Static = rapid.MapOfN(rapid.SampledFrom(someGroups), someFilter, 0, 2).Draw(t, "static")
	c.Policy = policy.Policy{Allow: someRules.Draw(t, "allow"), Deny: someRules.Draw(t, "deny")}
	c.Passive, c.IgnoreV1 = rarely("passive"), rarely("ignore v1")
	c.Leave = membership.LeaveMode(rapid.IntRange(0, 2).Draw(t, "leave"))
	c.TrackListeners = c.Leave == membership.FastLeave
	if rarely("boundary") {
		c.Policy.ScopeBoundary = 5
	}
	if rarely("mapping") {
		mapTo("ab")(&c)
	}
	if rarely("limits") {
		c.MaxGroups, c.MaxSources, c.MaxListeners = 2, 2, 2
	}
	return c
}

// replay applies the router's last batch, and requires the result to be its
// entries, none of them forbidden and no static one missing.
func (v replica) replay(t *rapid.T, r *rig) {
	for _, c := range r.out.Changes {
		entry := notify.Change{Group: c.Group, Source: c.Source, Excluded: c.Excluded}
		if v[entry] == (c.Op == notify.Add) || (c.Op == notify.Add) != (c.Reason == notify.NoReason) {
			t.Fatalf("change %+v is redundant, or its reason does not fit", c)
		}
		if v[entry] = true; c.Op == notify.Remove {
			delete(v, entry)
		}
	}
	r.out.Reset()
	entries := r.Entries()
	if len(entries) != len(v) || slices.ContainsFunc(entries, func(e notify.Change) bool { return !v[e] }) {
		t.Fatalf("replayed %v, but the router holds %v", v, entries)
	}
	for _, e := range entries {
		if !e.Excluded && !r.config.Policy.Permits(e.Source, e.Group) {
			t.Fatalf("%+v is forbidden", e)
		}
	}
	listeners := 0
	for _, group := range someGroups {
		listeners += len(r.Table().Listeners(r.clock(), group))
		for _, s := range sources("abcd") {
			streamed := v[notify.Change{Group: group, Source: s}] ||
				v[notify.Change{Group: group}] && !v[notify.Change{Group: group, Source: s, Excluded: true}]
			if r.Wants(s, group) != (streamed && r.config.Policy.Permits(s, group)) {
				t.Fatalf("Wants(%v, %v) disagrees with %v", s, group, v)
			}
			if !streamed && r.config.PermittedStatic()[group].Wants(s) {
				t.Fatalf("the static (%v, %v) is missing from %v", s, group, v)
			}
		}
	}
	if r.Table().Filter(ssmGroup).Exclude || listeners != r.Table().ListenerCount() {
		t.Fatalf("an any-source join in the SSM range, or %d listeners counted as %d", listeners, r.Table().ListenerCount())
	}
}

func TestChangesReplayToThePermittedEntries(outer *testing.T) {
	rapid.Check(outer, func(t *rapid.T) {
		r, view := &rig{t: outer, config: drawConfig(t)}, replica{}
		r.Router = router.New(0, r.config, nil, &r.out)
		r.SetAddress(0, self)
		for range 40 {
			group := rapid.SampledFrom(someGroups).Draw(t, "group")
			packet := &mld.Packet{Source: rapid.SampledFrom([]netip.Addr{host, otherHost}).Draw(t, "host")}
			switch kind := rapid.IntRange(1, 12).Draw(t, "kind"); kind {
			case 7:
				packet.Message = mld.Message{Type: rapid.SampledFrom([]mld.Type{mld.ReportV1, mld.Done}).Draw(t, "v1"), Group: group}
				r.Receive(r.clock(), packet)
			case 8:
				r.Receive(r.clock(), &mld.Packet{Source: lower, Message: mld.DefaultTimers().Query(mld.V2, group)})
			case 9:
				r.ClearGroups(r.clock(), prefixes(group))
			case 10:
				r.config = drawConfig(t)
				r.Reconfigure(r.clock(), r.config)
			case 11, 12:
				packet.Message = report(mld.RecordType(kind-10), group, sources(someLetters.Draw(t, "sources")))
				r.ReceiveExcess(r.clock(), packet)
			default:
				packet.Message = report(mld.RecordType(kind), group, sources(someLetters.Draw(t, "sources")))
				r.Receive(r.clock(), packet)
			}
			view.replay(t, r)
			for r.now += somePause.Draw(t, "pause"); r.Next() <= deadline.Time(r.now); view.replay(t, r) {
				r.Advance(r.Next())
			}
		}
		r.Close(r.clock(), notify.LinkLoss)
		r.config.Static = nil
		if view.replay(t, r); len(view) > 0 {
			t.Fatalf("%v outlasts the link", view)
		}
	})
}

func report(kind mld.RecordType, group netip.Addr, sources []netip.Addr) mld.Message {
	return mld.Message{Type: mld.ReportV2, Records: []mld.Record{{Type: kind, Group: group, Sources: sources}}}
}

// stateChange is the table of RFC 3810 §6.1.
func stateChange(from, to filter.Filter) []mld.Record {
	if from.Exclude != to.Exclude {
		return []mld.Record{{Type: map[bool]mld.RecordType{true: mld.ToExclude, false: mld.ToInclude}[to.Exclude], Group: groupG, Sources: to.Sources}}
	}
	allowed, blocked := to.Sources.Minus(from.Sources), from.Sources.Minus(to.Sources)
	if to.Exclude {
		allowed, blocked = blocked, allowed
	}
	return []mld.Record{{Type: mld.Allow, Group: groupG, Sources: allowed}, {Type: mld.Block, Group: groupG, Sources: blocked}}
}

// Hosts that change their filters at random, and answer every query, never lose a source.
func TestFastLeaveNeverPrunesWhatAHostWants(outer *testing.T) {
	rapid.Check(outer, func(t *rapid.T) {
		maxListeners := rapid.IntRange(2, 3).Draw(t, "max listeners")
		r := newRig(outer, fastLeave, func(c *router.Config) { c.MaxListeners = maxListeners })
		hosts, filters := sequence("fe80::100", 3), make([]filter.Filter, 3)
		checkAndAnswer := func() {
			for answered := 0; ; answered++ {
				for _, s := range sources("abcd") {
					if n := slices.IndexFunc(filters, func(f filter.Filter) bool { return f.Wants(s) }); n >= 0 && !r.Wants(s, groupG) {
						t.Fatalf("%v has lost %v: %q", hosts[n], s, r.seen)
					}
				}
				if answered == len(r.sent) {
					r.sent = nil
					return
				}
				for n, f := range filters {
					r.hear(hosts[n], answer(f, r.sent[answered].Sources))
				}
			}
		}
		for range 40 {
			n, to := rapid.IntRange(0, 2).Draw(t, "host"), someFilter.Draw(t, "filter")
			r.hear(hosts[n], mld.Message{Type: mld.ReportV2, Records: stateChange(filters[n], to)})
			filters[n] = to
			until := r.now + somePause.Draw(t, "pause")
			for checkAndAnswer(); r.now < until; checkAndAnswer() {
				r.run(min(until, time.Duration(r.Next())))
			}
		}
	})
}

// answer is a host's Current State Record (RFC 3810 §6.3).
func answer(f filter.Filter, queried []netip.Addr) mld.Message {
	switch {
	case len(queried) > 0:
		return report(mld.IsInclude, groupG, filter.NewSet(queried...).Where(f.Wants))
	case f.Exclude:
		return report(mld.IsExclude, groupG, f.Sources)
	default:
		return report(mld.IsInclude, groupG, f.Sources)
	}
}
