// Package v2listener holds the MLDv2 listener cases, V2L.n.
package v2listener

import (
	"fmt"
	"slices"

	"github.com/mld-agent/mld-agent/internal/conformance/tester"
)

// Cases returns them in order.
func Cases() []tester.Case {
	return slices.Concat(changeCases(), answerCases(), packetCases(), compatibilityCases())
}

func part(title string, run func(*tester.T)) tester.Case { return tester.Case{Title: title, Run: run} }

// test numbers its parts, and letters them if there are several.
func test(number int, reference string, parts ...tester.Case) []tester.Case {
	for n := range parts {
		c := &parts[n]
		c.Test, c.Reference, c.Role, c.Version = fmt.Sprint("V2L.", number), reference, tester.Listener, 2
		if len(parts) > 1 {
			c.Part = string(rune('A' + n))
		}
	}
	return parts
}
