package engine_test

import (
	"net/netip"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/engine/enginetest"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
)

func TestAtALimitWhatIsJoinedKeepsWorking(t *testing.T) {
	otherGroup := mld.Record{Type: mld.Allow, Group: enginetest.Group(2), Sources: []netip.Addr{source(1)}}
	otherSource := mld.Record{Type: mld.Allow, Group: group, Sources: []netip.Addr{source(2)}}
	for reason, c := range map[discard.Reason]struct {
		limit   func(*config.Interface)
		refused mld.Record
		groups  int
	}{
		discard.GroupLimit:    {func(i *config.Interface) { i.Router.MaxGroups = 1 }, otherGroup, 1},
		discard.SourceLimit:   {func(i *config.Interface) { i.Router.MaxSources = 1 }, otherSource, 1},
		discard.ListenerLimit: {func(i *config.Interface) { i.Router.TrackListeners, i.Router.MaxListeners = true, 1 }, otherGroup, 2},
		discard.RateLimit:     {func(i *config.Interface) { i.MaxPacketRate = 1 }, otherGroup, 1},
	} {
		t.Run(reason.String(), func(t *testing.T) {
			const rounds, pause = 20, 30 * time.Second
			r := hostRig{t: t, Rig: enginetest.New(on("lan0", c.limit))}
			r.SetLink(link(lan0, "lan0"))
			for range rounds {
				r.Report(lan0, mld.IsInclude, group, source(1))
				r.Report(lan0, c.refused.Type, c.refused.Group, c.refused.Sources...)
				r.Wait(pause)
			}
			joined, _ := r.Engine.Group(r.Now, "lan0", group)
			equal(t, joined.Uptime, rounds*pause)
			view := r.views("lan0")[0]
			equal(t, view.Groups, c.groups)
			equal(t, view.Sources, c.groups)
			equal(t, view.Counters.Discarded[reason], rounds)
			equal(t, r.Logs.FilterField(zap.Stringer("reason", reason)).Len(), int(rounds*pause/time.Minute))
		})
	}
}

func TestFloodOverThePacketRate(t *testing.T) {
	r := hostRig{t: t, Rig: enginetest.New(on("lan0", func(i *config.Interface) { i.MaxPacketRate = 10 }))}
	r.SetLink(link(lan0, "lan0"))
	r.SetLink(link(lan1, "lan1"))
	flood := func(index, first int) {
		for n := range 100 {
			r.Report(index, mld.ToExclude, enginetest.Group(first+n))
		}
	}
	flood(lan0, 1)
	flood(lan1, 1)
	equal(t, r.views("lan0")[0].Groups, 10)
	equal(t, r.views("lan1")[0].Groups, 100)
	r.Wait(time.Second / 2)
	flood(lan0, 101)
	equal(t, r.views("lan0")[0].Groups, 15)

	// With the bucket empty, refreshes and queries still count.
	r.Report(lan0, mld.IsExclude, group)
	r.Hear(lan0, querier, mld.DefaultTimers().Query(mld.V2, enginetest.Group(999)))
	refreshed, _ := r.Engine.Group(r.Now, "lan0", group)
	equal(t, refreshed.ExpiresIn, 260*time.Second)
	equal(t, r.views("lan0")[0].Querier, querier)
}
