// Package v2listener holds conformance cases.
package v2listener

import "github.com/mld-agent/mld-agent/internal/conformance/tester"

// Cases returns them in order.
func Cases() []tester.Case { return nil }
