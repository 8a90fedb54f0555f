// Package readylistener holds the MLDv1 listener cases, under the IPv6 Ready numbers MLD.1.1 to MLD.1.15.
package readylistener

import (
	"slices"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
)

// Cases returns them in order.
func Cases() []tester.Case { return slices.Concat(queryCases(), reportCases(), stateCases()) }

var test, part = tester.Series{Prefix: "MLD.1", Document: "RFC 2710 ", Role: tester.Listener, Version: 1}.Test, tester.Part
