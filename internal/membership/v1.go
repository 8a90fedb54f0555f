package membership

import (
	"net/netip"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
)

// In version 1 this file follows the two diagrams of RFC 2710 §6. No Listeners
// Present is a missing group, and Checking Listeners a group with checking set.
// In version 2 it translates for older listeners (RFC 3810 §8.3.2).

// ReportV1 applies a valid MLDv1 Report.
func (t *Table) ReportV1(now deadline.Time, from, group netip.Addr) discard.Reason {
	// Any state to Listeners Present: notify routing + if new, start timer.
	refusal := t.ApplyRecord(now, from, mld.Record{Type: mld.IsExclude, Group: group}, mld.V1)
	if g := t.groups.get(group.As16()); g != nil && refusal != discard.HostLimit {
		g.olderHostTimer = now.Add(t.listeningInterval)
		if t.config.Version == mld.V1 {
			t.endCheck(g) // clear retransmit timer
		}
	}
	return refusal
}

// Done applies a valid MLDv1 Done.
func (t *Table) Done(now deadline.Time, from, group netip.Addr) {
	g := t.groups.get(group.As16())
	// A Done means TO_IN({}), whose row makes the querier send Q(MA).
	leave := mld.Record{Type: mld.ToInclude, Group: group}
	switch {
	case g == nil: // No Listeners Present: no arc
	case t.config.Version == mld.V2: // not RFC 2710, but RFC 3810 §8.3.2
		if now < g.olderHostTimer {
			t.ApplyRecord(now, from, leave, mld.V1)
		}
	case g.checking: // Checking Listeners: no arc
	case t.isQuerier: // Listeners Present, "done received": to Checking Listeners
		t.ApplyRecord(now, from, leave, mld.V1) // start timer*, start retransmit timer, send specific query
	default: // a non-querier has no arc, and waits for the querier's query
		t.ApplyRecord(now, from, leave, mld.V1) // sends nothing; only immediate leave prunes here
	}
}

// hearQueryV1 takes a non-querier from Listeners Present to Checking Listeners:
// start timer*.
func (t *Table) hearQueryV1(now deadline.Time, g *group, query *mld.Message) {
	if t.isQuerier || g.checking {
		return
	}
	limit := now.Add(time.Duration(t.timers.LastListenerQueries()) * query.MaxResponseDelay)
	if g.exclude {
		t.lowerFilterTimer(g, limit)
		return
	}
	for i := range g.sources { // of an SSM mapping
		t.lowerSourceTimer(g, &g.sources[i], limit)
	}
}
