package mroute

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink/nl"
)

// KernelEntry is a forwarding entry as the kernel shows it, whoever wrote it.
type KernelEntry struct {
	Route // with Incoming, Outgoing, Packets and Bytes only
	Table uint32
	// Unresolved says that the kernel has asked the table's owner, and has had no answer.
	Unresolved bool
	// Silence is the time since the entry counted a packet, or else since it was made.
	Silence time.Duration
}

// ReadEntries returns a group's entries in all tables. It needs no Kernel, and so
// works beside another owner. It reads every entry, which is too slow for the loop.
func ReadEntries(group netip.Addr) (entries []KernelEntry, err error) {
	err = dump(func(e KernelEntry) {
		if e.Group == group {
			entries = append(entries, e)
		}
	})
	if err != nil && !errors.Is(err, nl.ErrDumpInterrupted) {
		return nil, fmt.Errorf("read the kernel's multicast routing tables: %w", err)
	}
	return entries, nil
}

// SourceCount returns how many sources of a group have a route.
func (t *Table) SourceCount(group netip.Addr) int { return len(t.groups[group]) }
