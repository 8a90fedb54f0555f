// Package tester runs conformance cases against an MLD device, as a black box. It
// plays the other routers and hosts, and judges by packets, forwarded data and
// the device's list of groups.
package tester

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
)

// ErrUnobservable is wrapped by a device's error when it cannot show or do what a
// case needs. The case is then reported as not observed, and never as passed.
var ErrUnobservable = errors.New("not observable")

// Role is the side of MLD that is tested.
type Role string

// The roles.
const (
	Router   Role = "router"
	Listener Role = "listener"
)

// The addresses of the test network. The device's own lies between Lower and Higher.
var (
	Lower         = netip.MustParseAddr("fe80::2")
	DeviceAddress = netip.MustParseAddr("fe80::100") // of a device that the tester sets up
	Higher        = netip.MustParseAddr("fe80::ffff:ffff:ffff:fff0")
	Host1         = netip.MustParseAddr("fe80::ffff:ffff:ffff:ff01")
	Host2         = netip.MustParseAddr("fe80::ffff:ffff:ffff:ff02")
	// SourceLink is a router's address on link 1, whose prefix holds every Source.
	SourceLink = netip.MustParsePrefix("2001:db8:1::1/64")
)

// Source returns the nth source on link 1.
func Source(n int) netip.Addr {
	a := SourceLink.Addr().As16()
	a[13], a[14], a[15] = 1, byte(n>>8), byte(n)
	return netip.AddrFrom16(a)
}

// Setup is the state that a case wants its device in.
type Setup struct {
	Role Role
	// Version 1 configures MLDv1. Version 2 leaves a listener free to fall back.
	Version int
	Timers  Timers
	// AlwaysDone has an MLDv1 listener send Done even if it was not the last to report.
	AlwaysDone bool
}

// Device makes instances of one implementation.
type Device interface {
	// Describe names the implementation and its version.
	Describe() string
	Roles() []Role
	// Open returns a fresh instance that is cabled, and sends no MLD before Start.
	Open(ctx context.Context, setup Setup) (Instance, error)
}

// Instance is a device on links of its own, for the length of one case.
type Instance interface {
	// Links returns the tester's ends. MLD is tested on link 0. Data enters a
	// router on link 1, which is nil if the device cannot forward here.
	Links() (link0, link1 *netlab.Interface)
	// Address is the device's link-local address on link 0.
	Address() netip.Addr
	// Start has the device begin MLD on link 0, and returns once it listens.
	Start(ctx context.Context) error
	// Groups returns a router's state on link 0.
	Groups(ctx context.Context) (map[netip.Addr]State, error)
	// Listen has a listener replace the filter of one of its sockets. The zero Filter leaves.
	Listen(ctx context.Context, socket int, group netip.Addr, filter Filter) error
	Close()
}

// Filter is a socket's filter.
type Filter struct {
	Exclude bool
	Sources []netip.Addr
}

// State is a router's state for a group: INCLUDE(Requested), or EXCLUDE(Requested,
// Blocked). The zero State means that it does not hold the group.
type State struct {
	Exclude            bool
	Requested, Blocked []netip.Addr
}

// The states that MLDv1 knows.
var (
	Absent    = State{}
	AnySource = State{Exclude: true}
)

// Equal compares states, whatever the order of their sources.
func (s State) Equal(other State) bool {
	return s.Exclude == other.Exclude && SameSet(s.Requested, other.Requested) && SameSet(s.Blocked, other.Blocked)
}

func (s State) String() string {
	switch {
	case s.Exclude:
		return fmt.Sprintf("EXCLUDE(%s, %s)", wire.List(s.Requested), wire.List(s.Blocked))
	case len(s.Requested) == 0:
		return "absent"
	default:
		return fmt.Sprintf("INCLUDE(%s)", wire.List(s.Requested))
	}
}

// SameSet reports whether two lists hold the same addresses.
func SameSet(a, b []netip.Addr) bool {
	sorted := func(s []netip.Addr) []netip.Addr { return slices.SortedFunc(slices.Values(s), netip.Addr.Compare) }
	return slices.Equal(sorted(a), sorted(b))
}
