package wire

import "net/netip"

// V1Length is the size of every MLDv1 message.
const V1Length = 24

// A Change makes a message unusual or invalid.
type Change func(*Message)

// Of returns a changed copy of a message.
func (c Change) Of(m Message) Message {
	c(&m)
	return m
}

// Changes that a receiver must put up with.
var (
	Unchanged    Change = func(*Message) {}
	WithCode     Change = func(m *Message) { m.Code = 100 }
	WithReserved Change = func(m *Message) { m.Reserved = 30 }
	WithDelay    Change = func(m *Message) { m.ResponseCode = 1000 }
	// Lengthened adds octets that an MLDv2 parser would take for an impossible source list.
	Lengthened Change = func(m *Message) { m.Trailer = []byte{1, 2, 3, 4, 5, 6, 7, 8} }
)

// Changes for which a receiver must drop the message.
var (
	BadChecksum     Change = func(m *Message) { m.BadChecksum = true }
	FromGlobal      Change = func(m *Message) { m.Source = netip.MustParseAddr("2001:db8::1") }
	FromUnspecified Change = func(m *Message) { m.Source = netip.IPv6Unspecified() }
	CutShort        Change = func(m *Message) { m.Length = V1Length - 4 }
	Routed          Change = func(m *Message) { m.HopLimit = 2 }
	NoRouterAlert   Change = func(m *Message) { m.RouterAlert = false }
)
