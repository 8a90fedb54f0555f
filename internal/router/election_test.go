package router_test

import (
	"net/netip"
	"reflect"
	"testing"

	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/router"
)

func (r *rig) wantQuerier(want netip.Addr) {
	r.t.Helper()
	if e := r.Election(); e.Querier() != want || e.IsQuerier() != (want == self) {
		r.t.Fatalf("at %v: querier %v (this router: %v), want %v", r.now, e.Querier(), e.IsQuerier(), want)
	}
}

func TestStartupThenPeriodicQueries(t *testing.T) {
	for version, want := range map[mld.Version]mld.Message{
		mld.V1: {Type: mld.QueryV1, MaxResponseDelay: 10 * sec},
		mld.V2: {Type: mld.QueryV2, MaxResponseDelay: 10 * sec, Robustness: 2, QueryInterval: 125 * sec},
	} {
		r := newRig(t, func(c *router.Config) { c.Version = version })
		if !reflect.DeepEqual(r.sent, []sentQuery{{0, want}}) {
			t.Fatalf("sent %+v, want %+v", r.sent, want)
		}
		r.showGeneral = true
		r.generalQuery(higher).generalQuery(self).want("")
		r.at(31250*ms, "Q()")
		if !r.run(41250*ms-1).Learning() || r.run(41250*ms).Learning() {
			t.Error("learning must end one response interval after the last start-up query")
		}
		r.at(156250*ms, "Q()")
		r.at(281250*ms, "Q()")
	}
}

func TestV1QueryCountsInV2ElectionWithoutFallBack(t *testing.T) {
	r := newRig(t)
	r.hear(lower, mld.Message{Type: mld.QueryV1}).wantQuerier(lower)
	r.record(mld.Allow, "a").want("+a")
	if last := r.run(255 * sec).sent[1]; last.Type != mld.QueryV2 {
		t.Errorf("took over with %v", last.Type)
	}
}

func TestAdoptedTimers(t *testing.T) {
	query := mld.Message{Type: mld.QueryV2, Robustness: 5, QueryInterval: 20 * sec}
	r := newRig(t)
	r.showGeneral = true
	r.hear(higher, query).record(mld.IsExclude, "").want("+*")
	r.wantState("EX=260")
	r.hear(lower, query).record(mld.IsExclude, "").wantState("EX=110")
	r.at(105*sec, "Q()")
	r.at(110*sec, "-* timeout")
	r.record(mld.IsExclude, "").wantState("EX=260") // querier again, with its own
	r.hear(lower, query).hear(lower, mld.Message{Type: mld.QueryV2})
	r.record(mld.IsExclude, "").wantState("EX=260") // zero means the configured value
}

func TestLosingTheAddressKeepsGroups(t *testing.T) {
	r := newRig(t)
	r.showGeneral = true
	r.record(mld.Allow, "ab").record(mld.Block, "a").want("+a; +b; Q(G,a)")
	r.setAddress(netip.Addr{}).record(mld.Block, "b").wantQuerier(netip.Addr{})
	r.at(2*sec, "-a leave")
	r.run(100 * sec).setAddress(self).want("Q()")
	r.at(131250*ms, "Q()")
	r.wantState("IN b=128.75")
}
