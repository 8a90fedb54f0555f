package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
)

func showHistory(ctx context.Context, r showRequest) error {
	history, err := r.api.GetHistory(ctx, &mldv1.GetHistoryRequest{Interfaces: r.interfaces, GroupPrefixes: r.groups.texts()})
	if err != nil {
		return err
	}
	events := slices.DeleteFunc(history.GetEvents(), func(e *mldv1.HistoryEvent) bool { return !r.selectsEvent(e) })
	list := listing[*mldv1.HistoryEvent]{
		key: "events", header: []any{"TIME", "INTERFACE", "EVENT"}, rows: briefEventRows(events, time.Now()), object: eventObject,
	}
	if r.detail {
		list.header, list.rows = []any{"TIME", "INTERFACE", "EVENT", "GROUP", "SOURCE", "HOST", "REASON"}, detailedEventRow
	}
	return list.print(r, func(yield func(*mldv1.HistoryEvent, error) bool) {
		for _, event := range events {
			if !yield(event, nil) {
				return
			}
		}
	})
}

// selectsEvent takes an event about a whole group to concern each of its sources.
func (s *selection) selectsEvent(e *mldv1.HistoryEvent) bool {
	wholeGroup := e.GetGroup() != "" && e.GetSource() == ""
	return s.hosts.selects(e.GetHost()) && (wholeGroup || s.sources.selects(e.GetSource()))
}

// briefEventRows gives each event one line, and moves its host to a second where the first would be too wide.
func briefEventRows(events []*mldv1.HistoryEvent, now time.Time) func(*textTable, *mldv1.HistoryEvent) {
	layout, nameWidth := time.TimeOnly, len("INTERFACE")
	for _, e := range events {
		nameWidth = max(nameWidth, len(e.GetInterface()))
		if eventTime(e).Format(time.DateOnly) != now.Format(time.DateOnly) {
			layout = "Jan 02 " + time.TimeOnly
		}
	}
	room := screenWidth - len(layout) - nameWidth - 2*columnGap
	return func(table *textTable, e *mldv1.HistoryEvent) {
		text, host := e.GetKind(), ""
		if e.GetGroup() != "" {
			text += fmt.Sprintf(" (%s, %s)", cmp.Or(e.GetSource(), "*"), e.GetGroup())
		}
		if e.GetReason() != "" {
			text += ": " + e.GetReason()
		}
		if e.GetHost() != "" {
			host = "host " + e.GetHost()
			if whole := text + ", " + host; len(whole) <= room {
				text, host = whole, ""
			}
		}
		table.row(eventTime(e).Format(layout), e.GetInterface(), text)
		table.noteAt(screenWidth-room+columnGap, host)
	}
}

func detailedEventRow(table *textTable, e *mldv1.HistoryEvent) {
	source := e.GetSource()
	if e.GetGroup() != "" {
		source = cmp.Or(source, anySourceCell)
	}
	table.row(eventTime(e).Format(time.DateTime+".000"), e.GetInterface(), e.GetKind(), e.GetGroup(), source, e.GetHost(), e.GetReason())
}

func eventTime(e *mldv1.HistoryEvent) time.Time { return e.GetTime().AsTime().Local() }

func eventObject(e *mldv1.HistoryEvent) any {
	source := e.GetSource()
	if e.GetGroup() != "" {
		source = cmp.Or(source, "*")
	}
	return struct {
		Time      string `json:"time"`
		Interface string `json:"interface"`
		Kind      string `json:"kind"`
		Group     string `json:"group"`
		Source    string `json:"source"`
		Host      string `json:"host"`
		Reason    string `json:"reason"`
	}{e.GetTime().AsTime().Format("2006-01-02T15:04:05.000Z"), e.GetInterface(), e.GetKind(), e.GetGroup(), source, e.GetHost(), e.GetReason()}
}
