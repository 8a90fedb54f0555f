package tester

import (
	"fmt"
	"strings"
)

// Case is one lettered part of a test. It gets a device and links of its own.
type Case struct {
	Test      string // such as "MLD.2.3" or "V2R.4"
	Part      string // such as "A"; empty if the test has one part
	Title     string
	Reference string // the RFC and section
	Role      Role
	Version   int
	// Forwards says that it has data-forwarding steps.
	Forwards bool
	// AlwaysDone is passed on in the Setup.
	AlwaysDone bool
	Run        func(*T)
}

// ID names the case, as in "MLD.2.3.A".
func (c Case) ID() string { return strings.TrimSuffix(c.Test+"."+c.Part, ".") }

// Part returns a case that a Series has yet to number.
func Part(title string, run func(*T)) Case { return Case{Title: title, Run: run} }

// ForwardingPart is Part for a case with data-forwarding steps.
func ForwardingPart(title string, run func(*T)) Case {
	return Case{Title: title, Run: run, Forwards: true}
}

// Series is what the tests of one group share.
type Series struct {
	Prefix   string
	Document string // put before each reference
	Role     Role
	Version  int
}

// Test numbers the parts of a test, and letters them if there are several.
func (s Series) Test(number int, reference string, parts ...Case) []Case {
	for n := range parts {
		c := &parts[n]
		c.Test, c.Reference, c.Role, c.Version = fmt.Sprint(s.Prefix, ".", number), s.Document+reference, s.Role, s.Version
		if len(parts) > 1 {
			c.Part = string(rune('A' + n))
		}
	}
	return parts
}
