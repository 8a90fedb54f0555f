package router_test

import (
	"testing"

	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/router"
)

// The tables of RFC 3810 §7.4. Each record overlaps every set in part, and
// sources and filter have different timers, so that no two actions look alike.
func TestTableRows(t *testing.T) {
	for _, row := range []struct {
		mode          string
		record        mld.RecordType
		state, output string
	}{
		// IN a=250 b=250 meets (b,c).
		{"INCLUDE", mld.IsInclude, "IN a=250 b=260 c=260", "+c"},
		{"INCLUDE", mld.IsExclude, "EX=260 b=250 !c", "+*; +!c; -b filter; -a filter"},
		{"INCLUDE", mld.Allow, "IN a=250 b=260 c=260", "+c"},
		{"INCLUDE", mld.Block, "IN a=250 b=2", "Q(G,b)"},
		{"INCLUDE", mld.ToExclude, "EX=260 b=2 !c", "+*; +!c; -b filter; -a filter; Q(G,b)"},
		{"INCLUDE", mld.ToInclude, "IN a=2 b=260 c=260", "+c; Q(G,a)"},
		// EX=250 a=255 b=255 !c !d meets (b,c,e).
		{"EXCLUDE", mld.IsInclude, "EX=250 a=255 b=260 c=260 !d e=260", "-!c filter"},
		{"EXCLUDE", mld.IsExclude, "EX=260 b=255 !c e=260", "-!d filter"},
		{"EXCLUDE", mld.Allow, "EX=250 a=255 b=260 c=260 !d e=260", "-!c filter"},
		{"EXCLUDE", mld.Block, "EX=250 a=255 b=2 !c !d e=2", "Q(G,be)"},
		{"EXCLUDE", mld.ToExclude, "EX=260 b=2 !c e=2", "-!d filter; Q(G,be)"},
		{"EXCLUDE", mld.ToInclude, "EX=2 a=2 b=260 c=260 !d e=260", "-!c filter; Q(G,a); Q(G)"},
	} {
		t.Run(row.mode+" "+row.record.String(), func(t *testing.T) {
			for _, repeat := range []bool{false, true} {
				r, list := newRig(t), "bc"
				if row.mode == "INCLUDE" {
					r.record(mld.Allow, "ab")
				} else {
					r.record(mld.IsExclude, "cd").run(5*sec).record(mld.Allow, "ab")
					list = "bce"
				}
				r.run(10 * sec).forget()
				if repeat { // of sources and of records, which must change nothing
					record := mld.Record{Type: row.record, Group: groupG, Sources: sources(list + list)}
					r.records(record, record)
				} else {
					r.record(row.record, list)
				}
				r.want(row.output)
				r.wantState(row.state)
				r.run(270 * sec).forget()
				r.end()
			}
		})
	}
}

func (r *rig) queryV2(letters string, suppress bool) *rig {
	query := mld.DefaultTimers().Query(mld.V2, r.group)
	query.Sources, query.Suppress = sources(letters), suppress
	return r.hear(lower, query)
}

func TestV2Scenarios(t *testing.T) {
	for name, scenario := range map[string]func(*rig){
		"leaves create nothing": func(r *rig) {
			r.record(mld.Block, "a").record(mld.ToInclude, "").record(mld.IsInclude, "").done().want("")
		},
		"source timers": func(r *rig) {
			r.record(mld.Allow, "ab").want("+a; +b")
			r.run(sec).record(mld.IsInclude, "b")
			r.at(260*sec, "-a timeout")
			r.at(261*sec, "-b timeout")
		},
		"an excluded source goes with its group": func(r *rig) {
			r.record(mld.IsExclude, "a").want("+*; +!a")
			r.at(260*sec, "-!a timeout; -* timeout")
		},
		"EXCLUDE to INCLUDE": func(r *rig) {
			r.record(mld.IsExclude, "b").run(sec).record(mld.Allow, "a").forget()
			r.at(260*sec, "+a; -!b timeout; -* timeout")
			r.at(261*sec, "-a timeout")
		},
		"a blocked source becomes excluded": func(r *rig) {
			r.record(mld.ToExclude, "").record(mld.Block, "a").want("+*; Q(G,a)")
			r.at(sec, "Q(G,a)")
			r.at(2*sec, "+!a")
			r.at(260*sec, "-!a timeout; -* timeout")
		},
		"a repeated leave does not prolong the check": func(r *rig) {
			r.record(mld.ToExclude, "").record(mld.ToInclude, "").want("+*; Q(G)")
			r.run(500*ms).record(mld.ToInclude, "")
			r.at(sec, "Q(G)")
			r.at(2*sec, "-* leave")
		},
		"an answer sets the S flag": func(r *rig) {
			r.record(mld.ToExclude, "").record(mld.ToInclude, "").record(mld.IsExclude, "").want("+*; Q(G)")
			r.at(sec, "Q(G) S")
			r.at(260*sec, "-* timeout")
		},
		"answered sources are queried apart": func(r *rig) {
			r.record(mld.Allow, "ab").record(mld.Block, "ab").record(mld.IsInclude, "a").want("+a; +b; Q(G,ab)")
			r.at(sec, "Q(G,a) S; Q(G,b)")
			r.at(2*sec, "-b leave")
			r.at(260*sec, "-a timeout")
		},
		"retransmissions merge": func(r *rig) {
			r.record(mld.Allow, "ab").record(mld.Block, "a").want("+a; +b; Q(G,a)")
			r.run(400*ms).record(mld.Block, "b").want("Q(G,ab)")
			r.at(1400*ms, "Q(G,b)")
			r.at(2*sec, "-a leave")
			r.at(2400*ms, "-b leave")
		},
		"a deposed querier falls silent": func(r *rig) {
			r.record(mld.ToExclude, "").record(mld.ToInclude, "").generalQuery(lower).want("+*; Q(G)")
			r.at(2*sec, "-* leave")
		},
		"a non-querier follows queries with S clear": func(r *rig) {
			r.generalQuery(lower).record(mld.ToExclude, "").record(mld.ToInclude, "a").record(mld.Block, "b").want("+*")
			r.queryV2("", true).queryV2("a", true).wantState("EX=260 a=260 b=260")
			r.queryV2("ac", false).wantState("EX=260 a=2 b=260")
			r.run(sec).queryV2("a", false).queryV2("", false)
			r.at(2*sec, "+!a")
			r.at(3*sec, "+b; -!a leave; -* leave")
			r.at(261*sec, "-b timeout") // it takes over at 256 s, and waits for the answers to its query
		},
		"one missed query is survived, a whole interval is not": func(r *rig) {
			r.record(mld.IsExclude, "").run(259*sec).record(mld.IsExclude, "").want("+*")
			r.at(519*sec, "-* timeout")
			r.record(mld.IsExclude, "").want("+*")
			r.Close(r.clock(), notify.LinkLoss)
			r.drain().want("-* link")
		},
		"an MLDv1 listener leaves": func(r *rig) {
			r.record(mld.IsExclude, "a").done().reportV1().want("+*; +!a; -!a filter")
			r.done().want("Q(G)")
			if r.sent[1].Type != mld.QueryV2 {
				r.t.Error("queries must stay MLDv2")
			}
			r.at(sec, "Q(G)")
			r.at(2*sec, "-* leave")
		},
		"older host timer": func(r *rig) {
			r.reportV1().run(200*sec).record(mld.ToExclude, "a").want("+*")
			r.wantState("EX=260")
			r.run(260*sec-1).record(mld.Block, "a").want("")
			r.run(260*sec).record(mld.Block, "a").want("Q(G,a)")
			r.run(460 * sec).want("Q(G,a); +!a; -!a timeout; -* timeout")
		},
		"SSM range": func(r *rig) {
			r.group = addr("ff3e::8000:1")
			for _, send := range []func() *rig{
				r.reportV1, r.done,
				func() *rig { return r.record(mld.IsExclude, "") },
				func() *rig { return r.record(mld.ToExclude, "a") },
			} {
				send().want("any_source_in_ssm_range")
			}
			r.record(mld.Allow, "a").want("+a")
			r.at(260*sec, "-a timeout")
			r.group = addr("ff3e:30:2001:db8::1")
			r.record(mld.IsExclude, "").want("+*")
			r.at(520*sec, "-* timeout")
		},
		"bad records are skipped one by one": func(r *rig) {
			r.records(
				mld.Record{Type: 7, Group: groupG},
				mld.Record{Type: mld.IsExclude, Group: addr("2001:db8::1")},
				mld.Record{Type: mld.IsExclude, Group: addr("ff02::1")},
				mld.Record{Type: mld.IsExclude, Group: addr("ff01::5")},
				mld.Record{Type: mld.Allow, Group: groupG, Sources: sequence("ff02::5", 1)},
				mld.Record{Type: mld.Allow, Group: groupG, Sources: sources("a")},
			).want("+a; unknown_record_type; not_multicast; unreportable_group; unreportable_group; bad_source")
			r.at(260*sec, "-a timeout")
		},
		"bad senders": func(r *rig) {
			report := mld.Message{Type: mld.ReportV1, Group: groupG}
			r.hear(addr("2001:db8::1"), report).hear(addr("fd00::1"), report).hear(addr("::"), report)
			r.want("source_not_link_local; source_not_link_local; unspecified_source")
			r.generalQuery(addr("::")).want("unspecified_source")
			r.wantQuerier(self)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			scenario(r)
			r.end()
		})
	}
}

func TestLimits(t *testing.T) {
	if c := router.DefaultConfig(); c.MaxGroups != 65536 || c.MaxSources != 1024 {
		t.Errorf("default limits: %+v", c.Config)
	}
	r := newRig(t, func(c *router.Config) { c.MaxGroups, c.MaxSources = 1, 2 })
	other := mld.Record{Type: mld.IsExclude, Group: addr("ff1e::2")}
	r.record(mld.Allow, "abc").records(other).want("+a; +b; source_limit; group_limit")
	r.run(sec).record(mld.Allow, "cb").want("source_limit")
	r.wantState("IN a=259 b=260")
	r.record(mld.IsExclude, "def").want("+*; +!d; +!e; -b filter; -a filter; source_limit")
	r.run(261 * sec).forget()
	r.records(other).want("+*@ff1e::2")
}
