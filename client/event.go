package client

import (
	"fmt"
	"net/netip"
	"strings"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
)

// Membership is one entry of the view. A group in INCLUDE mode has one for each
// source; in EXCLUDE mode it has one for any source and one for each excluded source.
type Membership struct {
	Interface string
	Group     netip.Addr
	Source    netip.Addr // The zero Addr stands for any source.
	Excluded  bool       // Source is blocked within an any-source join.
}

// AnySource reports whether m is a (*,G) membership.
func (m Membership) AnySource() bool { return !m.Source.IsValid() }

// String gives m as in "lan0 (*, ff1e::1)" or "lan0 (2001:db8::b, ff1e::1) excluded".
func (m Membership) String() string {
	source, suffix := "*", ""
	if !m.AnySource() {
		source = m.Source.String()
	}
	if m.Excluded {
		suffix = " excluded"
	}
	return fmt.Sprintf("%s (%s, %s)%s", m.Interface, source, m.Group, suffix)
}

// InterfaceStatus is the condition of one link.
type InterfaceStatus struct {
	Name      string
	Index     int
	State     State
	Detail    string     // Why the interface is not up.
	Address   netip.Addr // Where the agent queries from, if it can.
	Querier   netip.Addr // The link's querier, if one is known.
	IsQuerier bool
	Learning  bool // A missing membership may only be not known yet.
	Version   int  // The MLD version in use.
	Upstream  bool // It is a proxy's upstream, where only the host side runs.
}

// State says whether MLD runs on an interface. Newer agents may send other values.
type State int32

// The states of an interface.
const (
	StateAbsent  = State(mldv1.InterfaceStatus_STATE_ABSENT)  // Named, but does not exist.
	StateDown    = State(mldv1.InterfaceStatus_STATE_DOWN)    // Exists, but cannot be used.
	StateWaiting = State(mldv1.InterfaceStatus_STATE_WAITING) // Listening, without an address to query from.
	StateUp      = State(mldv1.InterfaceStatus_STATE_UP)      // MLD runs.
	StateRemoved = State(mldv1.InterfaceStatus_STATE_REMOVED) // No longer followed.
)

// String gives the state in lower case, as in "up".
func (s State) String() string { return enumWord(mldv1.InterfaceStatus_State(s), "STATE_") }

// lost reports whether an interface in this state can have no listeners.
func (s State) lost() bool { return s == StateAbsent || s == StateDown || s == StateRemoved }

// Reason is the cause of a removal. Newer agents may send other values.
type Reason int32

// The causes of a removal.
const (
	ReasonUnspecified  = Reason(mldv1.MembershipEvent_REASON_UNSPECIFIED)   // Found by comparing with a snapshot.
	ReasonLeave        = Reason(mldv1.MembershipEvent_REASON_LEAVE)         // The last listener left.
	ReasonTimeout      = Reason(mldv1.MembershipEvent_REASON_TIMEOUT)       // No report refreshed it.
	ReasonLinkLoss     = Reason(mldv1.MembershipEvent_REASON_LINK_LOSS)     // The interface went down or vanished.
	ReasonFilterChange = Reason(mldv1.MembershipEvent_REASON_FILTER_CHANGE) // Other entries now describe the group.
	ReasonPolicy       = Reason(mldv1.MembershipEvent_REASON_POLICY)        // A new configuration no longer has or permits it.
	ReasonCleared      = Reason(mldv1.MembershipEvent_REASON_CLEARED)       // An operator cleared the group.
	ReasonDisplaced    = Reason(mldv1.MembershipEvent_REASON_DISPLACED)     // It gave way to a lighter user at a limit.
)

// String gives the reason in lower case, as in "link_loss".
func (r Reason) String() string { return enumWord(mldv1.MembershipEvent_Reason(r), "REASON_") }

func enumWord(value fmt.Stringer, prefix string) string {
	return strings.ToLower(strings.TrimPrefix(value.String(), prefix))
}

// EventKind says what an Event is about.
type EventKind uint8

// The kinds of event.
const (
	Added EventKind = iota + 1
	Removed
	InterfaceChanged
)

// Event is one change to the view.
type Event struct {
	Kind       EventKind
	Reason     Reason           // For Removed.
	Membership Membership       // For Added and Removed.
	Status     *InterfaceStatus // For InterfaceChanged.
	// Host is the one whose report, leave or silence caused the change, if that is known.
	Host netip.Addr
}

// String gives e as one line for people to read.
func (e Event) String() string {
	switch {
	case e.Kind == InterfaceChanged:
		return "interface " + e.Status.String()
	case e.Kind == Added:
		return "+ " + e.Membership.String()
	case e.Reason == ReasonUnspecified:
		return "- " + e.Membership.String()
	default:
		return fmt.Sprintf("- %s: %s", e.Membership, e.Reason)
	}
}

// String gives s as in "lan0 up, MLDv2, querier fe80::1 (this agent), learning".
func (s InterfaceStatus) String() string {
	text := s.Name + " " + s.State.String()
	if s.Detail != "" {
		text += " (" + s.Detail + ")"
	}
	if s.State.lost() {
		return text
	}
	if s.Version != 0 {
		text += fmt.Sprintf(", MLDv%d", s.Version)
	}
	if s.Querier.IsValid() {
		text += ", querier " + s.Querier.String()
	}
	if s.IsQuerier {
		text += " (this agent)"
	}
	if s.Upstream {
		text += ", upstream"
	}
	if s.Learning {
		text += ", learning"
	}
	return text
}
