// Package v2router holds conformance cases.
package v2router

import "github.com/mld-agent/mld-agent/internal/conformance/tester"

// Cases returns them in order.
func Cases() []tester.Case { return nil }
