//go:build netns

package neighbours_test

import (
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/test/harness"
)

// Under quickTimers a report holds for quickLifetime.
const (
	quickTimers   = "defaults: {query-interval: 1s, query-max-response-time: 500ms}"
	quickLifetime = 2500 * time.Millisecond
)

func TestAStrayQueryDoesNotPutOffTheTakeover(t *testing.T) {
	const stray, querier = "fe80::1", "fe80::5"
	usual := mld.Message{Type: mld.QueryV2, Robustness: 2, QueryInterval: time.Second, MaxResponseDelay: 500 * time.Millisecond}
	absurd := usual
	absurd.Robustness, absurd.QueryInterval = 7, mld.MaxQueryInterval
	t.Parallel()
	r := newRig(t)
	lan := r.cable("lan0")
	wire := harness.TapMLD(t, lan.host)
	r.start(harness.WriteConfig(t, quickTimers).Flag())
	r.join(lan)
	wire.Send(querier, usual)
	r.WaitQuerier("lan0", querier)

	wire.Send(stray, absurd)
	for range 3 {
		harness.Consistently(t, "the listener is kept", usual.QueryInterval, r.nobodyHasLeft)
		wire.Send(querier, usual)
	}
	own := harness.Queries(routerAddress, "")
	sent := len(wire.Heard(own))

	// The querier dies. By the stray's timers, the takeover would be 61 hours away.
	r.WaitQuerier("lan0", routerAddress)
	for _, query := range wire.Wait(sent+4, own)[sent:] {
		if query.Robustness != usual.Robustness || query.QueryInterval != usual.QueryInterval {
			t.Errorf("the agent queries with robustness %d and interval %v", query.Robustness, query.QueryInterval)
		}
	}
	r.WaitEvents(r.joined...)
}

func TestAReloadThatLengthensTheTimersPrunesNobody(t *testing.T) {
	// A real host draws its delay, so this one is scripted to answer well after the old lifetime.
	const host, group = "fe80::200", "ff15::1"
	t.Parallel()
	r := newRig(t)
	wire, file := harness.TapMLD(t, r.cable("lan0").host), harness.WriteConfig(t, quickTimers)
	r.start(file.Flag())
	wire.Send(host, harness.Report(mld.IsExclude, group))
	r.joined = []string{"+ lan0 (*, " + group + ")"}
	r.WaitEvents(r.joined...)

	file.Reload(r.Agent, "defaults: {}")
	delay := mld.DefaultTimers().QueryResponseInterval
	wire.Wait(1, func(h harness.Heard) bool { return h.Type.IsQuery() && h.MaxResponseDelay == delay })
	harness.Consistently(t, "the listener is kept until it answers", delay-quickLifetime, r.nobodyHasLeft)
	wire.Send(host, harness.Report(mld.IsExclude, group))
	harness.Consistently(t, "the answer keeps the listener", 2*quickLifetime, r.nobodyHasLeft)
}
