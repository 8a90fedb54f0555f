// Package cause names what can keep a wanted stream from a listener. The same
// code, words and cure appear in show, explain, the log and the metrics.
package cause

// Code is a kind of cause. Its name is public, and never changes.
type Code uint8

// None is the cause of a notice, which tells of something that stops no stream.
const (
	None Code = iota
	Delivered
	InterfaceDown
	NoListener
	SourceExcluded
	Policy
	Scope
	Limit
	NotQuerier
	NoUpstream
	NotArriving
	WrongInterface
	NoRoute
	HopLimit
	TooBig
	Firewall
	NotForwarded

	// Count is the length of an array indexed by Code.
	Count
)

var names = [Count]string{
	Delivered:      "delivered",
	InterfaceDown:  "interface_down",
	NoListener:     "no_listener",
	SourceExcluded: "source_excluded",
	Policy:         "policy",
	Scope:          "scope",
	Limit:          "limit",
	NotQuerier:     "not_querier",
	NoUpstream:     "no_upstream",
	NotArriving:    "not_arriving",
	WrongInterface: "wrong_interface",
	NoRoute:        "no_route",
	HopLimit:       "hop_limit",
	TooBig:         "too_big",
	Firewall:       "firewall",
	NotForwarded:   "not_forwarded",
}

// String returns the code's fixed name, or "" for None.
func (c Code) String() string { return names[c] }

// Problem tells an operator what is wrong, and what to do about it.
type Problem struct {
	Cause  Code
	Detail string // what was seen
	Cure   string // a command or a key, where there is one
}
