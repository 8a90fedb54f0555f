package main

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/replay"
	"github.com/mld-agent/mld-agent/internal/replay/capture"
	"github.com/mld-agent/mld-agent/internal/router"
)

type replayPrinter struct {
	out, stderr  io.Writer
	json, detail bool
}

func (p replayPrinter) replay(input io.Reader, settings router.Config) error {
	frames, err := capture.NewReader(input)
	if err != nil {
		return err
	}
	if p.json { // A watch opens with its snapshot, which is empty here.
		if err := writeUpdateJSON(p.out, client.Update{Kind: client.Synced}); err != nil {
			return err
		}
	}
	result, err := replay.Run(frames, settings, p.printEvent)
	if !p.json {
		if printErr := printReplayResult(p.out, result, p.detail); err == nil {
			err = printErr
		}
	} else {
		for _, hint := range replayHints(result) {
			_, _ = fmt.Fprintln(p.stderr, "mld-agent:", hint)
		}
	}
	if result.Clipped > 0 {
		_, _ = fmt.Fprintf(p.stderr, "mld-agent: the snap length cut %s that may have held MLD, so joins and leaves may be missing: capture with -s 0\n",
			countOf(uint64(result.Clipped), "frame"))
	}
	return err
}

func (p replayPrinter) printEvent(event replay.Event) error {
	out := p.out
	switch {
	case !p.json:
	case event.Kind == replay.Changed:
		return writeUpdateJSON(out, client.Update{Kind: client.Changed, Events: []client.Event{watchEvent(event)}})
	case event.Kind == replay.Discarded, event.Kind == replay.Notice:
		out = p.stderr
	default:
		return nil
	}
	when, cause := "-", "timer"
	if !event.Time.IsZero() {
		when = event.Time.Local().Format(time.DateTime + ".000")
	}
	if event.Frame != 0 {
		cause = fmt.Sprint("frame ", event.Frame)
	}
	_, err := fmt.Fprintf(out, "%s  %-11s  %s\n", when, cause, replayEventText(event))
	return err
}

func replayEventText(event replay.Event) string {
	switch {
	case event.Kind == replay.Changed && event.Text == "":
		return watchEvent(event).String()
	case event.Kind == replay.Changed:
		return fmt.Sprintf("%v (%s)", watchEvent(event), event.Text)
	case event.Link == "":
		return event.Text
	default:
		return event.Link + ": " + event.Text
	}
}

func watchEvent(event replay.Event) client.Event {
	change := event.Change
	converted := client.Event{
		Kind: client.Added, Reason: clientReasons[change.Reason], Host: change.Host.Addr(),
		Membership: client.Membership{Interface: event.Link, Group: change.Group, Source: change.Source, Excluded: change.Excluded},
	}
	if change.Op == notify.Remove {
		converted.Kind = client.Removed
	}
	return converted
}

func printReplayResult(out io.Writer, result replay.Result, detail bool) error {
	var summary strings.Builder
	fmt.Fprintf(&summary, "\n%s, %s, %d dropped, %s ignored", countOf(uint64(result.Frames), "frame"),
		countOf(uint64(result.Packets), "MLD packet"), result.Dropped, countOf(uint64(result.Ignored), "record"))
	if result.Skipped > 0 {
		fmt.Fprintf(&summary, ", %s skipped", countOf(uint64(result.Skipped), "frame"))
	}
	if result.Repeats > 0 {
		fmt.Fprintf(&summary, ", %s left out", countOf(uint64(result.Repeats), "Wi-Fi repeat"))
	}
	for _, hint := range replayHints(result) {
		summary.WriteString("\n" + hint)
	}
	groups := 0
	for _, link := range result.Links {
		querier := "no querier"
		if link.Querier.IsValid() {
			querier = "querier " + link.Querier.String()
		}
		fmt.Fprintf(&summary, "\n%s at the last frame: %s, %s", link.Name, querier, countOf(uint64(len(link.Groups)), "group"))
		groups += len(link.Groups)
	}
	if _, err := fmt.Fprintln(out, &summary); err != nil || groups == 0 {
		return err
	}
	table := newTextTable(out)
	table.row()
	table.row(groupColumns.cells(detail)...)
	for _, link := range result.Links {
		for _, group := range link.Groups {
			groupCellsFromReplay(link.Name, group).addRows(table, detail)
		}
	}
	return table.flush()
}
