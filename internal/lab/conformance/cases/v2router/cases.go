// Package v2router holds the MLDv2 router cases, V2R.n.
package v2router

import (
	"slices"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
)

// Cases returns them in order.
func Cases() []tester.Case {
	return slices.Concat(tableCases(), timerCases(), queryCases(), electionCases(), reportCases(), compatibilityCases())
}

var test, part, forwarding = tester.Series{Prefix: "V2R", Role: tester.Router, Version: 2}.Test, tester.Part, tester.ForwardingPart
