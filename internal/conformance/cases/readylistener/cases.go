// Package readylistener holds conformance cases.
package readylistener

import "github.com/mld-agent/mld-agent/internal/conformance/tester"

// Cases returns them in order.
func Cases() []tester.Case { return nil }
