package router_test

import (
	"reflect"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/mld"
)

func (r *rig) queryV1(from string, delay time.Duration) *rig {
	return r.hear(addr(from), mld.Message{Type: mld.QueryV1, Group: r.group, MaxResponseDelay: delay})
}

// Each scenario starts in Listeners Present, at time zero (RFC 2710 §6).
func TestV1Arcs(t *testing.T) {
	for name, scenario := range map[string]func(*rig){
		"querier: report restarts the timer": func(r *rig) {
			r.run(100 * sec).reportV1()
			r.at(360*sec, "-* timeout")
		},
		"querier: done, retransmission, expiry": func(r *rig) {
			r.done().want("Q(G)")
			if want := (mld.Message{Type: mld.QueryV1, Group: groupG, MaxResponseDelay: sec}); !reflect.DeepEqual(r.sent[1].Message, want) {
				r.t.Errorf("sent %+v", r.sent[1])
			}
			r.run(500 * ms).done()
			r.at(sec, "Q(G)")
			r.at(2*sec, "-* leave")
			r.done().want("")
		},
		"querier: report ends the check": func(r *rig) {
			r.done().want("Q(G)")
			r.run(500 * ms).reportV1()
			r.at(260500*ms, "-* timeout")
		},
		"querier: done never raises the timer": func(r *rig) {
			r.run(259500 * ms).done().want("Q(G)")
			r.at(260*sec, "-* leave")
		},
		"querier: ignores specific queries and MLDv2 reports": func(r *rig) {
			r.queryV1("fe80::9", sec).record(mld.ToInclude, "").want("wrong_version")
			r.at(260*sec, "-* timeout")
		},
		"deposed querier finishes its check": func(r *rig) {
			r.done().want("Q(G)")
			r.queryV1("fe80::2", 0).wantQuerier(lower)
			r.at(sec, "Q(G)")
			r.at(2*sec, "-* leave")
		},
		"non-querier: ignores done, takes reports": func(r *rig) {
			r.generalQuery(lower).run(10 * sec).reportV1().done()
			r.at(270*sec, "-* timeout")
		},
		"non-querier: the first query sets the timer": func(r *rig) {
			r.queryV1("fe80::2", 3*sec).queryV1("fe80::2", sec)
			r.at(6*sec, "-* leave")
		},
		"non-querier: report ends the check": func(r *rig) {
			r.queryV1("fe80::2", sec).run(sec).reportV1()
			r.at(261*sec, "-* timeout")
		},
		"non-querier: delay zero": func(r *rig) {
			r.queryV1("fe80::2", 0).run(0).want("-* leave")
			r.reportV1().want("+*")
			r.at(260*sec, "-* timeout")
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, version1)
			r.reportV1().want("+*")
			scenario(r)
			r.end()
		})
	}
}
