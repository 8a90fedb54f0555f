package listener_test

import (
	"testing"

	"github.com/mld-agent/mld-agent/internal/listener"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
)

// The arcs of RFC 2710 §5, from an Idle Listener that reported last.
func TestVersion1Arcs(t *testing.T) {
	for name, scenario := range map[string]func(*rig){
		"idle: stop listening":  func(r *rig) { r.listen(none).atOnce("Done") },
		"idle: general query":   func(r *rig) { r.queryV1(general, 10*sec).after(5*sec, "Report") },
		"idle: specific query":  func(r *rig) { r.queryV1(groupG, sec).after(500*ms, "Report") },
		"idle: no delay":        func(r *rig) { r.queryV1(groupG, 0).atOnce("Report") },
		"idle: another's query": func(r *rig) { r.queryV1(groupH, sec) },
		"idle: report ignored":  func(r *rig) { r.reportV1().listen(none).atOnce("Done") },
		"idle: sources change":  func(r *rig) { r.listen(include("a")) },
		"idle: MLDv2 query":     func(r *rig) { r.query(groupG, sec, sources("a")...).after(500*ms, "Report") },
		"delaying: stop":        func(r *rig) { r.queryV1(general, sec).listen(none).atOnce("Done") },
		"delaying: shorter":     func(r *rig) { r.queryV1(general, 10*sec).queryV1(groupG, 4*sec).after(2*sec, "Report") },
		"delaying: longer":      func(r *rig) { r.queryV1(general, 10*sec).queryV1(groupG, 6*sec).after(5*sec, "Report") },
		"delaying: suppressed":  func(r *rig) { r.queryV1(general, sec).reportV1().within(sec, "").listen(none) },
		"delaying: Done ignored": func(r *rig) {
			r.queryV1(general, sec).hear(mld.Message{Type: mld.Done, Group: groupG}).after(500*ms, "Report")
		},
		"expiry sets the flag again": func(r *rig) {
			r.queryV1(general, sec).reportV1().queryV1(general, sec).after(500*ms, "Report").listen(none).atOnce("Done")
		},
		"non-listener: all ignored": func(r *rig) { r.listen(none).atOnce("Done").queryV1(groupG, sec).reportV1() },
		"a join's repeat is suppressed": func(r *rig) {
			r.listen(none).atOnce("Done").listen(filter.Any).atOnce("Report").reportV1()
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, version1).listen(filter.Any).atOnce("Report").after(5*sec, "Report")
			scenario(r)
			r.end()
			r.wantVersion(mld.V1)
		})
	}
}

func TestAlwaysSendDone(t *testing.T) {
	r := newRig(t, version1, func(c *listener.Config) { c.AlwaysSendDone = true })
	r.listen(filter.Any).atOnce("Report").reportV1().listen(none).atOnce("Done").end()
}

func TestFallBackAndReturn(t *testing.T) {
	r := newRig(t).listen(include("a")).atOnce("ALLOW(a)").query(general, sec).query(groupG, 100*ms)
	r.queryV1(general, 10*sec).wantVersion(mld.V1).after(5*sec, "Report") // and nothing that was pending
	r.query(general, sec).within(sec, "Report")
	r.queryV1(general, sec).within(100*sec, "Report")
	r.queryV1(groupG, sec).within(160*sec-1, "Report").wantVersion(mld.V1)
	r.queryV1(groupG, sec).within(sec, "").wantVersion(mld.V2) // the return cancels the answer
	r.query(general, sec).within(sec, "IS_IN(a)").end()
}

func TestSpecificVersion1QueryDoesNotFallBack(t *testing.T) {
	newRig(t).listen(filter.Any).settle().queryV1(groupG, sec).wantVersion(mld.V2).after(500*ms, "IS_EX()").end()
}

func TestOlderQuerierTimeoutFollowsTheLastQuery(t *testing.T) {
	r := newRig(t).hear(mld.Message{Type: mld.QueryV2, Robustness: 3, QueryInterval: 20 * sec})
	r.queryV1(general, sec).run(70*sec - 1).wantVersion(mld.V1).run(1).wantVersion(mld.V2).end()
}

// The owner may be late to call Advance, on either side of the change.
func TestChangesAtTheReturnAreNotLost(t *testing.T) {
	fallenBack := func() *rig { return newRig(t).listen(include("a")).queryV1(general, sec).settle() }

	r := fallenBack()
	r.now = 260 * sec
	r.listen(include("ab")).atOnce("ALLOW(b)").within(sec, "ALLOW(b)").end()

	r = fallenBack().run(240*sec-1).listen(none).listenTo(1, groupH, filter.Any)
	r.now++
	r.atOnce("TO_EX()@ff1e::2 TO_IN()").within(sec, "TO_EX()@ff1e::2 TO_IN()").end()

	r = fallenBack()
	r.now = 260 * sec
	r.Start(r.clock())
	r.atOnce("ALLOW(a)").within(sec, "ALLOW(a)").end()
}

func TestAStrayQueryDoesNotPinVersion1(t *testing.T) {
	r := newRig(t).hear(mld.Message{Type: mld.QueryV2, Robustness: 7, QueryInterval: 31744 * sec})
	r.queryV1(general, sec).run(260*sec - 1).wantVersion(mld.V1).run(1).wantVersion(mld.V2).end()
}
