// Package readyrouter holds conformance cases.
package readyrouter

import "github.com/mld-agent/mld-agent/internal/conformance/tester"

// Cases returns them in order.
func Cases() []tester.Case { return nil }
