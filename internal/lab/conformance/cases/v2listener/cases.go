// Package v2listener holds the MLDv2 listener cases, V2L.n.
package v2listener

import (
	"slices"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
)

// Cases returns them in order.
func Cases() []tester.Case {
	return slices.Concat(changeCases(), answerCases(), packetCases(), compatibilityCases())
}

var test, part = tester.Series{Prefix: "V2L", Role: tester.Listener, Version: 2}.Test, tester.Part
