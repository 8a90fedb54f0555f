package listener

import (
	"bytes"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
)

// Joins and leaves go out at once, unless there are very many: then a burst of
// reports is followed by a rest, so that the router's socket can keep up.
const (
	changeBurst = 8
	changeRest  = time.Millisecond
)

// reportChange holds the rows of the table in RFC 3810 §6.1, for a change from
// the sources A to the sources B. It merges the row's records into the pending
// State Change Report, and makes that due at once.
func (l *Listener) reportChange(now deadline.Time, g *group, old filter.Filter) {
	if l.Version() == mld.V1 {
		l.reportChangeV1(now, g, old)
		return
	}
	if old.Exclude == g.exclude {
		// INCLUDE(A) to INCLUDE(B) sends ALLOW(B-A) and BLOCK(A-B).
		// EXCLUDE(A) to EXCLUDE(B) sends ALLOW(A-B) and BLOCK(B-A).
		l.scheduleSources(g, old.Sources, g.filter().Sources)
	} else {
		// TO_EX(B) or TO_IN(B) carries the whole list, so changes to the old list are dropped.
		g.modeChangesLeft = l.transmissions()
		l.setSourceChanges(g, nil)
	}
	l.changes.Set(g, now)
}

// sourceChange is a source's retransmission state (RFC 3810 §6.1).
type sourceChange struct {
	source [16]byte
	left   uint8
	listed bool // it came into the filter's list, and did not drop out of it
}

// transmissions returns how many reports state each change: the Robustness Variable.
func (l *Listener) transmissions() uint8 { return uint8(min(l.timers.Robustness, math.MaxUint8)) }

// scheduleSources puts the sources that are in just one of two lists into the next reports.
func (l *Listener) scheduleSources(g *group, a, b filter.Set) {
	var changes []sourceChange
	earlier := g.read().changes
	add := func(source netip.Addr, listed bool) {
		key := source.As16()
		n, replaced := slices.BinarySearchFunc(earlier, key, func(c sourceChange, key [16]byte) int { return bytes.Compare(c.source[:], key[:]) })
		changes = append(append(changes, earlier[:n]...), sourceChange{key, l.transmissions(), listed})
		if earlier = earlier[n:]; replaced {
			earlier = earlier[1:]
		}
		l.work++
	}
	for len(a) > 0 || len(b) > 0 {
		switch {
		case len(a) > 0 && len(b) > 0 && a[0] == b[0]:
			a, b = a[1:], b[1:]
		case len(b) == 0 || len(a) > 0 && a[0].Less(b[0]):
			add(a[0], false)
			a = a[1:]
		default:
			add(b[0], true)
			b = b[1:]
		}
	}
	l.setSourceChanges(g, slices.Concat(changes, earlier))
}

func (l *Listener) setSourceChanges(g *group, changes []sourceChange) {
	l.work += len(changes) / copiedPerWork
	l.droppedSources += countDropped(changes) - countDropped(g.read().changes)
	g.edit(func(d detail) detail { d.changes = changes; return d })
}

func countDropped(changes []sourceChange) (dropped int) {
	for n := range changes {
		if !changes[n].listed {
			dropped++
		}
	}
	return dropped
}

// addChangesV2 adds the State Change Records that are due.
func (l *Listener) addChangesV2(now deadline.Time) {
	if l.nextInLine() > now {
		return
	}
	// All groups get the same delay, so that their retransmissions share packets too.
	repeatAt := now.Add(l.repeatDelay(unsolicitedIntervalV2))
	for room := changeBurst * mld.ReportRoom(l.mtu); room > 0; {
		g, due := l.changes.PopDue(now)
		if !due {
			return
		}
		l.catchUp(now, g)
		first := len(l.records)
		l.addChangeRecords(g)
		for _, record := range l.records[first:] {
			room -= mld.RecordSize(len(record.Sources))
		}
		if g.owesChanges() {
			l.changes.Set(g, repeatAt)
		}
		l.forgetIfDone(g)
	}
	l.changesRest = now.Add(changeRest)
}

// addChangeRecords builds one transmission, and counts it off.
func (l *Listener) addChangeRecords(g *group) {
	var (
		allowed, blocked []netip.Addr
		kept             []sourceChange
	)
	for _, c := range g.read().changes {
		if c.listed != g.exclude {
			allowed = append(allowed, netip.AddrFrom16(c.source))
		} else {
			blocked = append(blocked, netip.AddrFrom16(c.source))
		}
		if c.left--; c.left > 0 {
			kept = append(kept, c)
		}
	}
	l.work += len(allowed) + len(blocked)
	l.setSourceChanges(g, slices.Clone(kept))
	if g.modeChangesLeft > 0 { // that record states every source, so it counts for them too
		g.modeChangesLeft--
		l.records = append(l.records, g.wholeRecord(mld.ToInclude, mld.ToExclude))
		return
	}
	if len(allowed) > 0 {
		l.records = append(l.records, mld.Record{Type: mld.Allow, Group: g.address(), Sources: allowed})
	}
	if len(blocked) > 0 {
		l.records = append(l.records, mld.Record{Type: mld.Block, Group: g.address(), Sources: blocked})
	}
}

// wholeRecord states the group's filter, in the type that fits its mode.
func (g *group) wholeRecord(include, exclude mld.RecordType) mld.Record {
	record := mld.Record{Type: include, Group: g.address(), Sources: g.filter().Sources}
	if g.exclude {
		record.Type = exclude
	}
	return record
}
