package listener

import (
	"maps"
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
	a, b := old.Sources, g.filter.Sources
	switch {
	case !old.Exclude && !g.filter.Exclude: // INCLUDE(A) to INCLUDE(B)
		l.scheduleSources(g, b.Minus(a)) // ALLOW(B-A)
		l.scheduleSources(g, a.Minus(b)) // BLOCK(A-B)
	case old.Exclude && g.filter.Exclude: // EXCLUDE(A) to EXCLUDE(B)
		l.scheduleSources(g, a.Minus(b)) // ALLOW(A-B)
		l.scheduleSources(g, b.Minus(a)) // BLOCK(B-A)
	case g.filter.Exclude: // INCLUDE(A) to EXCLUDE(B)
		l.scheduleFilterMode(g) // TO_EX(B)
	default: // EXCLUDE(A) to INCLUDE(B)
		l.scheduleFilterMode(g) // TO_IN(B)
	}
	l.changes.Set(g, now)
}

// scheduleSources puts sources into the next [Robustness Variable] reports. Each
// goes into ALLOW or BLOCK according to the filter at the time of sending.
func (l *Listener) scheduleSources(g *group, sources filter.Set) {
	if g.sourceChangesLeft == nil {
		g.sourceChangesLeft = map[netip.Addr]int{}
	}
	for _, source := range sources {
		g.sourceChangesLeft[source] = l.timers.Robustness
	}
}

// scheduleFilterMode puts a Filter Mode Change Record into the next [Robustness
// Variable] reports. It carries the whole list, so changes to the old list are dropped.
func (l *Listener) scheduleFilterMode(g *group) {
	g.modeChangesLeft, g.sourceChangesLeft = l.timers.Robustness, nil
}

// changesV2 returns the State Change Records that are due.
func (l *Listener) changesV2(now deadline.Time) (records []mld.Record) {
	if l.NextChange() > now {
		return nil
	}
	// All groups get the same delay, so that their retransmissions share packets too.
	repeatAt := now.Add(l.repeatDelay(unsolicitedIntervalV2))
	for room := changeBurst * mld.ReportRoom(l.mtu); room > 0; {
		g, due := l.changes.PopDue(now)
		if !due {
			return records
		}
		for _, record := range g.takeChangeRecords() {
			records = append(records, record)
			room -= mld.RecordSize(len(record.Sources))
		}
		if g.modeChangesLeft > 0 || len(g.sourceChangesLeft) > 0 {
			l.changes.Set(g, repeatAt)
		}
		l.forgetIfDone(g)
	}
	l.changesRest = now.Add(changeRest)
	return records
}

// takeChangeRecords builds one transmission, and counts it off.
func (g *group) takeChangeRecords() (records []mld.Record) {
	changed := filter.NewSet(slices.Collect(maps.Keys(g.sourceChangesLeft))...)
	// A Filter Mode Change Record states every source, so it counts for them too.
	for _, source := range changed {
		if g.sourceChangesLeft[source]--; g.sourceChangesLeft[source] == 0 {
			delete(g.sourceChangesLeft, source)
		}
	}
	if len(g.sourceChangesLeft) == 0 {
		g.sourceChangesLeft = nil
	}
	if g.modeChangesLeft > 0 {
		g.modeChangesLeft--
		return []mld.Record{g.wholeRecord(mld.ToInclude, mld.ToExclude)}
	}
	allowed := changed.Where(g.filter.Wants)
	if len(allowed) > 0 {
		records = append(records, mld.Record{Type: mld.Allow, Group: g.address, Sources: allowed})
	}
	if blocked := changed.Minus(allowed); len(blocked) > 0 {
		records = append(records, mld.Record{Type: mld.Block, Group: g.address, Sources: blocked})
	}
	return records
}

// wholeRecord states the group's filter, in the type that fits its mode.
func (g *group) wholeRecord(include, exclude mld.RecordType) mld.Record {
	record := mld.Record{Type: include, Group: g.address, Sources: g.filter.Sources}
	if g.filter.Exclude {
		record.Type = exclude
	}
	return record
}
