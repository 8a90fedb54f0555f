package main

import (
	"context"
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
