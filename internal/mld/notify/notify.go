// Package notify holds what the agent tells routing: RFC 2710's "notify
// routing" + and - events, and the status of each interface.
package notify

import (
	"net/netip"

	"github.com/mld-agent/mld-agent/internal/mld"
)

// Op says whether an entry appears or goes.
type Op uint8

// The operations.
const (
	Add Op = iota
	Remove
)

// Reason says why an entry went.
type Reason uint8

// The reasons. An Add has NoReason.
const (
	NoReason     Reason = iota
	Leave               // a listener left, and nobody answered the queries
	Timeout             // nobody reported for a whole listening interval
	LinkLoss            // the interface went down or away
	FilterChange        // the group's filter changed, and other entries now describe it
	Policy              // the configuration no longer has or permits it
	Cleared             // an operator cleared it
	Displaced           // a limit was reached, and it gave way to a lighter user
)

// String returns the reason's fixed name, or "" for NoReason.
func (r Reason) String() string {
	return [...]string{"", "leave", "timeout", "link_loss", "filter_change", "policy", "cleared", "displaced"}[r]
}

// Host is a host's address, without the pointer of a netip.Addr. Zero means that none is known.
type Host [16]byte

// Addr returns the address, or the zero Addr.
func (h Host) Addr() netip.Addr {
	if h == (Host{}) {
		return netip.Addr{}
	}
	return netip.AddrFrom16(h)
}

// Change adds or removes one entry of an interface. A group in INCLUDE mode has
// an entry for each source. In EXCLUDE mode it has one without a source, and an
// Excluded one for each blocked source.
type Change struct {
	Group    netip.Addr
	Source   netip.Addr // the zero Addr means any source
	Excluded bool
	Op       Op
	Reason   Reason
	Host     Host // whose report, leave or silence caused it
}

// Why names the cause of a change, for people. Unlike Reason, it has a word for an Add too.
func (c *Change) Why() string {
	switch {
	case c.Op == Remove:
		return c.Reason.String()
	case c.Host != Host{}:
		return "report"
	case c.Excluded:
		return Timeout.String() // the last request for the source has run out
	default:
		return "config"
	}
}

// State is the condition of an interface.
type State uint8

// The states.
const (
	Absent  State = iota // named in the configuration, but not there
	Down                 // there, but unusable
	Waiting              // hears reports, but has no address to query from
	Up
	Removed // no longer followed
)

// String returns the state's name.
func (s State) String() string {
	return [...]string{"absent", "down", "waiting", "up", "removed"}[s]
}

// Status describes an interface.
type Status struct {
	Name      string
	Index     int
	State     State
	Detail    string // why it is not Up
	Version   mld.Version
	Address   netip.Addr // the source of its queries
	Querier   netip.Addr
	IsQuerier bool
	Upstream  bool // only the host side runs, as on a proxy's upstream
	Learning  bool // an empty table means "not known yet"
}

// Batch takes one interface from one consistent state to the next: first the
// changes, then the new status if there is one.
type Batch struct {
	Interface string
	Changes   []Change
	Status    *Status
}
