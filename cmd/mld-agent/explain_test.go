package main

import (
	"context"
	"strings"
	"testing"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
)

func (cannedAgent) Explain(_ context.Context, r *mldv1.ExplainRequest) (*mldv1.ExplainResponse, error) {
	delivered := &mldv1.Finding{
		Interface: "lan0", Group: r.GetGroup(), Source: "2001:db8::a", Cause: "delivered", Step: "departure", Detail: "seen leaving",
	}
	if r.GetSource() == "" {
		return &mldv1.ExplainResponse{Findings: []*mldv1.Finding{delivered}}, nil
	}
	return &mldv1.ExplainResponse{Findings: []*mldv1.Finding{delivered, {
		Interface: "lan1", Group: r.GetGroup(), Source: r.GetSource(), Cause: "no_listener", Step: "membership",
		Passed: []*mldv1.ExplainStep{{Name: "interface", Detail: "lan1 is up"}},
		Detail: "nobody on lan1 has joined the group; the last join ended 3s ago (leave)", Cure: "start a listener",
	}}}, nil
}

func TestExplainPrintsEachStepAndFailsUnlessAllAreDelivered(t *testing.T) {
	const want = `ff1e::1 from 2001:db8::a to lan0: delivered
  ok    departure     seen leaving

ff1e::1 from 2001:db8::a to lan1: no_listener
  ok    interface     lan1 is up
  FAIL  membership    nobody on lan1 has joined the group; the last join ended
                      3s ago (leave)
        cure          start a listener
`
	if got := outputOf(t, exitFailure, "explain 2001:db8::a FF1E::1 --socket", cannedAgent{}.serve(t)); got != want {
		t.Errorf("explain prints\n%s\nwant\n%s", got, want)
	}
}

func TestExplainFoldsInterfacesWithoutListeners(t *testing.T) {
	unwanted := func(name, more string) *mldv1.Finding {
		return &mldv1.Finding{
			Interface: name, Group: "ff1e::1", Cause: "no_listener", Step: "membership",
			Detail: "nobody on " + name + " has joined" + more, Cure: "add a static-group on " + name,
		}
	}
	const want = `ff1e::1 from any source to 3 interfaces: no_listener
  ok    interface     a, lan0.1, on are up
  FAIL  membership    nobody on any of them has joined
        cure          add a static-group on any of them

ff1e::1 from any source to lan1: no_listener
  FAIL  membership    nobody on lan1 has joined; the last join ended
        cure          add a static-group on lan1
`
	var got strings.Builder
	findings := []*mldv1.Finding{unwanted("a", ""), unwanted("lan0.1", ""), unwanted("lan1", "; the last join ended"), unwanted("on", "")}
	if err := writeFindings(&got, findings); err != nil || got.String() != want {
		t.Errorf("explain prints\n%s\nwith error %v, want\n%s", &got, err, want)
	}
}

func TestProblemsOfRoutesAreWrapped(t *testing.T) {
	var notes routeNotes
	notes.add(&mldv1.Route{Group: "ff1e::1", Source: "2001:db8::a", Problems: []*mldv1.Problem{{
		Cause: "no_route", Detail: "arrives on wan0, but there is no route to the source",
		Cure: `set accept-sources: ["2001:db8:99::a"] on wan0, or run ip -6 route replace 2001:db8:99::a dev wan0`,
	}}})
	const want = `
ff1e::1 from 2001:db8::a
  no_route: arrives on wan0, but there is no route to the source
  cure: set accept-sources: ["2001:db8:99::a"] on wan0, or run ip -6 route
    replace 2001:db8:99::a dev wan0
`
	if got := notes.text.String(); got != want {
		t.Errorf("the notes are%s\nwant%s", got, want)
	}
}

func TestExplainTakesAStreamAsTheHistoryWritesIt(t *testing.T) {
	for arg, source := range map[string]string{"(*, ff1e::1)": "", "(2001:db8::a,ff1e::1)": "2001:db8::a"} {
		request, err := explainRequest([]string{arg}, nil)
		if err != nil || request.GetGroup() != "ff1e::1" || request.GetSource() != source || len(request.GetInterfaces()) > 0 {
			t.Errorf("%s gives %v with error %v", arg, request, err)
		}
	}
}
