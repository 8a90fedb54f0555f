package listener_test

import (
	"testing"

	"github.com/mld-agent/mld-agent/internal/listener"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
)

// The table of RFC 3810 §6.1.
func TestStateChangeRows(t *testing.T) {
	for _, c := range []struct {
		from, to filter.Filter
		want     string
	}{
		{include("ab"), include("bc"), "ALLOW(c) BLOCK(a)"},
		{exclude("ab"), exclude("bc"), "ALLOW(a) BLOCK(c)"},
		{include("ab"), exclude("bc"), "TO_EX(bc)"},
		{exclude("ab"), include("bc"), "TO_IN(bc)"},
		{none, include("a"), "ALLOW(a)"},
		{none, filter.Any, "TO_EX()"},
		{include("a"), none, "BLOCK(a)"},
		{exclude("a"), none, "TO_IN()"},
		{exclude("a"), exclude("a"), ""},
	} {
		t.Run(c.want, func(t *testing.T) {
			newRig(t).listen(c.from).settle().listen(c.to).atOnce(c.want).after(500*ms, c.want).end()
		})
	}
}

func TestMergedRetransmissions(t *testing.T) {
	for name, c := range map[string]struct {
		first, second filter.Filter
		want          [3]string
	}{
		"each source has its count": {include("a"), include("ab"), [3]string{"ALLOW(a)", "ALLOW(ab)", "ALLOW(b)"}},
		"a source is taken back":    {include("ab"), include("b"), [3]string{"ALLOW(ab)", "ALLOW(b) BLOCK(a)", "BLOCK(a)"}},
		"sources after a mode":      {filter.Any, exclude("a"), [3]string{"TO_EX()", "TO_EX(a)", "BLOCK(a)"}},
		"a mode after sources":      {include("a"), exclude("b"), [3]string{"ALLOW(a)", "TO_EX(b)", "TO_EX(b)"}},
		"a mode after a mode":       {filter.Any, none, [3]string{"TO_EX()", "TO_IN()", "TO_IN()"}},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t).listen(c.first).atOnce(c.want[0]).within(100*ms, "")
			r.listen(c.second).atOnce(c.want[1]).after(500*ms, c.want[2]).end()
		})
	}
}

func TestRetransmissionsFollowTheSettings(t *testing.T) {
	r := newRig(t, func(c *listener.Config) { c.UnsolicitedReportInterval = 4 * sec })
	r.hear(mld.Message{Type: mld.QueryV2, Robustness: 3})
	r.listen(filter.Any).atOnce("TO_EX()").after(2*sec, "TO_EX()").after(2*sec, "TO_EX()").end()
}

// The answers of RFC 3810 §6.3.
func TestAnswers(t *testing.T) {
	for _, c := range []struct {
		state         filter.Filter
		queried, want string
	}{
		{include("ab"), "", "IS_IN(ab)"},
		{exclude("ab"), "", "IS_EX(ab)"},
		{include("ab"), "cbb", "IS_IN(b)"},
		{exclude("ab"), "bc", "IS_IN(c)"},
		{include("ab"), "c", ""},
		{exclude("ab"), "a", ""},
		{none, "", ""},
	} {
		r := newRig(t).listen(c.state).listenTo(1, groupH, filter.Any).settle()
		r.query(groupG, sec, sources(c.queried)...).after(500*ms, c.want).end()
	}
	r := newRig(t).query(general, 10*sec).within(20*sec, "")
	r.listen(include("a")).listenTo(1, groupH, exclude("b")).settle()
	r.query(general, 10*sec).after(5*sec, "IS_EX(b)@ff1e::2 IS_IN(a)")
	r.query(general, 0).atOnce("IS_EX(b)@ff1e::2 IS_IN(a)").end()
}

func TestAnswersStateWhatHoldsWhenTheyLeave(t *testing.T) {
	r := newRig(t).listen(include("a")).settle().query(general, 10*sec)
	r.listen(include("b")).listenTo(1, groupH, filter.Any).take(sec)
	r.after(4*sec, "IS_EX()@ff1e::2 IS_IN(b)")

	r.query(groupG, 10*sec).query(general, 20*sec).CloseAll(r.clock())
	r.atOnce("BLOCK(b) TO_IN()@ff1e::2").within(sec, "BLOCK(b) TO_IN()@ff1e::2").end()
}

// The rules of RFC 3810 §6.2. Each delay is half of what the query allows.
func TestSchedulingRules(t *testing.T) {
	const whole, both = "IS_IN(abc)", "IS_EX()@ff1e::2 IS_IN(abc)"
	a, b := sources("a")[0], sources("b")[0]
	for name, scenario := range map[string]func(*rig){
		"1 covers a general query":  func(r *rig) { r.query(general, 2*sec).query(general, 8*sec).after(sec, both) },
		"1 covers a specific query": func(r *rig) { r.query(general, 2*sec).query(groupG, 8*sec, a).after(sec, both) },
		"1 does not delay a sooner answer": func(r *rig) {
			r.query(general, 8*sec).query(groupG, 2*sec).after(sec, whole).after(3*sec, both)
		},
		"2 replaces a later answer": func(r *rig) { r.query(general, 8*sec).query(general, 2*sec).after(sec, both) },
		"3 has a timer per group": func(r *rig) {
			r.query(groupG, 2*sec, a).query(groupH, 4*sec).after(sec, "IS_IN(a)").after(sec, "IS_EX()@ff1e::2")
		},
		"3 starts with an empty list": func(r *rig) {
			r.query(groupG, 2*sec, a).after(sec, "IS_IN(a)").query(groupG, 2*sec, b).after(sec, "IS_IN(b)")
		},
		"4 clears the list":    func(r *rig) { r.query(groupG, 2*sec, a).query(groupG, 8*sec).after(sec, whole) },
		"4 keeps it empty":     func(r *rig) { r.query(groupG, 8*sec).query(groupG, 2*sec, a).after(sec, whole) },
		"5 keeps the earlier":  func(r *rig) { r.query(groupG, 2*sec, a).query(groupG, 8*sec, b).after(sec, "IS_IN(ab)") },
		"5 takes the earliest": func(r *rig) { r.query(groupG, 8*sec, a).query(groupG, 2*sec, b).after(sec, "IS_IN(ab)") },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t).listen(include("abc")).listenTo(1, groupH, filter.Any).settle()
			scenario(r)
			r.end()
		})
	}
}

func TestRecordedSourcesAreBounded(t *testing.T) {
	r := newRig(t, func(c *listener.Config) { c.MaxSources = 3 }).listen(exclude("f")).settle()
	r.query(groupG, sec, sources("ab")...).query(groupG, sec, sources("bc")...).within(sec, "IS_IN(abc)")
	r.query(groupG, sec, sources("ab")...).query(groupG, sec, sources("cd")...).query(groupG, sec, sources("e")...)
	r.within(sec, "IS_EX(f)").end()
}

func TestReportsDoNotSuppressInVersion2(t *testing.T) {
	r := newRig(t).listen(filter.Any).settle().query(groupG, sec).reportV1()
	r.hear(mld.Message{Type: mld.ReportV2, Records: []mld.Record{{Type: mld.IsExclude, Group: groupG}}})
	r.after(500*ms, "IS_EX()").end()
}

func TestAnswersLeaveTimeToSpare(t *testing.T) {
	r := newRig(t).listen(include("a")).settle().roll(0.999)
	r.query(groupG, sec, sources("a")...).within(900*ms, "IS_IN(a)").query(general, sec).within(900*ms, "IS_IN(a)")
	r.queryV1(general, sec).within(900*ms, "Report").end()
}
