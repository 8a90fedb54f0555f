// Package cases lists every conformance case.
package cases

import (
	"slices"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/cases/readylistener"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/cases/readyrouter"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/cases/v2listener"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/cases/v2router"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
)

// All returns the MLDv1 cases under the IPv6 Ready numbers, and then our own for MLDv2.
func All() []tester.Case {
	return slices.Concat(readylistener.Cases(), readyrouter.Cases(), v2listener.Cases(), v2router.Cases())
}
