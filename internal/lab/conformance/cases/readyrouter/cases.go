// Package readyrouter holds the MLDv1 router cases, under the IPv6 Ready numbers MLD.2.1 to MLD.2.21.
// Where that text and RFC 2710 disagree, they follow the RFC.
package readyrouter

import (
	"slices"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
)

// Cases returns them in order.
func Cases() []tester.Case {
	return slices.Concat(messageCases(), timerCases(), electionCases(), querierCases(), nonQuerierCases())
}

var test, part, forwarding = tester.Series{Prefix: "MLD.2", Document: "RFC 2710 ", Role: tester.Router, Version: 1}.Test, tester.Part, tester.ForwardingPart
