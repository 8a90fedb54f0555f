// Package readylistener holds the MLDv1 listener cases, under the IPv6 Ready numbers MLD.1.1 to MLD.1.15.
package readylistener

import (
	"fmt"
	"slices"

	"github.com/mld-agent/mld-agent/internal/conformance/tester"
)

// Cases returns them in order.
func Cases() []tester.Case { return slices.Concat(queryCases(), reportCases(), stateCases()) }

func part(title string, run func(*tester.T)) tester.Case { return tester.Case{Title: title, Run: run} }

// test numbers its parts, and letters them if there are several.
func test(number int, sections string, parts ...tester.Case) []tester.Case {
	for n := range parts {
		c := &parts[n]
		c.Test, c.Reference, c.Role, c.Version = fmt.Sprint("MLD.1.", number), "RFC 2710 "+sections, tester.Listener, 1
		if len(parts) > 1 {
			c.Part = string(rune('A' + n))
		}
	}
	return parts
}
