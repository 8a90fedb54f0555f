package replay

import (
	"fmt"
	"net/netip"

	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

// The router knows only that a timer ran out. This file remembers the frames that
// led there, to explain a removal. It never changes the table.

// An entry is a wanted (S,G), or with the zero source a (*,G).
type entry struct{ source, group netip.Addr }

func (e entry) String() string {
	if !e.source.IsValid() {
		return fmt.Sprintf("(*, %v)", e.group)
	}
	return fmt.Sprintf("(%v, %v)", e.source, e.group)
}

// history holds three frame numbers for an entry: its last report, the last leave
// after that, and the first specific query after that report. Zero means none.
type history struct {
	report, leave, query int
	leaver               netip.Addr
}

func (l *link) noteQuery(query *mld.Packet) {
	switch {
	case !query.Group.IsValid():
		l.generalQuery = l.replay.at.Frame
	case query.Suppress:
	case len(query.Sources) == 0:
		l.noteQueried(entry{group: query.Group})
	default:
		for _, source := range query.Sources {
			l.noteQueried(entry{source, query.Group})
		}
	}
}

func (l *link) noteQueried(e entry) {
	if h := l.histories[e]; h != nil && h.query == 0 {
		h.query = l.replay.at.Frame
	}
}

func (l *link) noteReport(report *mld.Packet, ignored map[netip.Addr]bool) {
	records := report.Records
	switch report.Type { // RFC 3810 §8.3.2
	case mld.ReportV1:
		records = []mld.Record{{Type: mld.IsExclude, Group: report.Group}}
	case mld.Done:
		records = []mld.Record{{Type: mld.ToInclude, Group: report.Group}}
	default:
	}
	for _, record := range records {
		if !ignored[record.Group] {
			l.noteRecord(report.Source, record)
		}
	}
}

func (l *link) noteRecord(from netip.Addr, record mld.Record) {
	if record.Type.IsExclude() {
		l.noteWanted(entry{group: record.Group})
		return
	}
	for _, source := range record.Sources {
		if record.Type == mld.Block {
			l.noteLeft(from, entry{source, record.Group})
		} else {
			l.noteWanted(entry{source, record.Group})
		}
	}
	if record.Type == mld.ToInclude {
		l.noteLeft(from, entry{group: record.Group})
		for _, source := range l.router.Filter(record.Group).Sources.Minus(filter.NewSet(record.Sources...)) {
			l.noteLeft(from, entry{source, record.Group})
		}
	}
}

func (l *link) noteWanted(e entry) {
	if h := l.histories[e]; h != nil {
		*h = history{report: l.replay.at.Frame}
	}
}

// noteLeft records a leave, unless the host is only repeating it.
func (l *link) noteLeft(from netip.Addr, e entry) {
	h := l.histories[e]
	if h == nil || h.leaver == from {
		return
	}
	h.leave, h.leaver = l.replay.at.Frame, from
	outlook := "it goes if the querier asks and nobody answers"
	if !l.querier.address.IsValid() {
		outlook = "no querier has been heard, and unless one asks it stays until it times out"
	}
	l.replay.emitf(LeaveHeard, l.name, "%v leaves %v: %s", from, e, outlook)
}

// explain says why an entry's timer ran out.
func (l *link) explain(h *history, reason notify.Reason) string {
	switch {
	case h == nil:
		return ""
	case reason == notify.Leave && h.query != 0 && h.leave != 0:
		return fmt.Sprintf("%v left in frame %d, and nobody answered the query in frame %d", h.leaver, h.leave, h.query)
	case reason == notify.Leave && h.query != 0:
		return fmt.Sprintf("nobody answered the query in frame %d", h.query)
	case reason != notify.Timeout:
		return ""
	case h.leave != 0:
		return fmt.Sprintf("%v left in frame %d, but no querier asked who remains", h.leaver, h.leave)
	case h.report == 0:
		return ""
	case l.generalQuery > h.report:
		return fmt.Sprintf("last reported in frame %d, and not in answer to the general query in frame %d", h.report, l.generalQuery)
	default:
		return fmt.Sprintf("last reported in frame %d, and no general query has asked since", h.report)
	}
}
