package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/capture"
	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/notify"
	"github.com/mld-agent/mld-agent/internal/replay"
	"github.com/mld-agent/mld-agent/internal/router"
)

// observerFlags are the flags of run that bear on a router that never queries.
var observerFlags = []string{
	"mld-version", "robustness", "query-interval", "query-response-interval", "last-listener-query-interval",
	"last-listener-query-count", "listening-interval", "max-groups", "max-group-sources",
}

var clientReasons = [...]client.Reason{
	notify.Leave:        client.ReasonLeave,
	notify.Timeout:      client.ReasonTimeout,
	notify.LinkLoss:     client.ReasonLinkLoss,
	notify.FilterChange: client.ReasonFilterChange,
	notify.Policy:       client.ReasonPolicy,
	notify.Cleared:      client.ReasonCleared,
}

var errInterrupted = errors.New("interrupted")

func newReplayCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "replay CAPTURE",
		Short: "Explain the joins and leaves in a packet capture",
		Long: `Run a pcap or pcapng file through the agent's state machines, on the capture's
clock. It prints joins, leaves and their causes, querier changes, dropped
packets, and the table at the last frame. The file may be gzipped; - is
standard input. It sends nothing, and needs no privileges.

The robustness and query interval that an MLDv2 querier states override the
flags. Give the others as the link's router has them.`,
		Example: `  mld-agent replay lan0.pcap
  mld-agent replay --query-interval 60s --json lan0.pcapng.gz
  sudo tcpdump -i lan0 -U -w - ip6 | mld-agent replay -`,
		Args: cobra.ExactArgs(1),
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the changes as watch --json does, and drops on standard error")
	loadConfig := addObserverFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		settings, err := loadConfig()
		if err != nil {
			return err
		}
		name, input := "standard input", cmd.InOrStdin()
		if args[0] != "-" {
			file, err := os.Open(args[0])
			if err != nil {
				return err
			}
			defer file.Close()
			name, input = args[0], file
		}
		input, stop := interruptible(cmd.Context(), input)
		defer stop()
		printer := replayPrinter{out: cmd.OutOrStdout(), stderr: cmd.ErrOrStderr(), json: asJSON}
		switch err := printer.replay(input, settings); {
		case errors.Is(err, errInterrupted):
			return errInterrupted
		case err != nil:
			return fmt.Errorf("%s: %w", name, err)
		default:
			return nil
		}
	}
	return cmd
}

// addObserverFlags borrows flags from run, so that they are read and checked alike.
func addObserverFlags(cmd *cobra.Command) (load func() (router.Config, error)) {
	loader, all := &config.Loader{DefaultSocket: client.DefaultSocket}, pflag.NewFlagSet("run", pflag.ContinueOnError)
	choices := loader.AddFlags(all)
	choices["mld-version"] = []string{"1", "2"}
	cobra.CheckErr(all.Set("interface", "capture")) // timers are checked only for an interface
	cmd.Flags().SortFlags = false
	for _, name := range observerFlags {
		cmd.Flags().AddFlag(all.Lookup(name))
		completeFlag(cmd, name, choices[name]...)
	}
	return func() (router.Config, error) {
		c, err := loader.Load("")
		return c.Router, blameFlags(err)
	}
}

// interruptible lets a signal end a read that waits on a pipe.
func interruptible(ctx context.Context, input io.Reader) (_ io.Reader, stop func()) {
	reader, writer := io.Pipe()
	go func() {
		_, err := io.Copy(writer, input)
		writer.CloseWithError(err)
	}()
	release := context.AfterFunc(ctx, func() { writer.CloseWithError(errInterrupted) })
	return reader, func() {
		release()
		reader.Close()
	}
}

type replayPrinter struct {
	out, stderr io.Writer
	json        bool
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
		if printErr := printReplayResult(p.out, result); err == nil {
			err = printErr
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
		Kind: client.Added, Reason: clientReasons[change.Reason],
		Membership: client.Membership{Interface: event.Link, Group: change.Group, Source: change.Source, Excluded: change.Excluded},
	}
	if change.Op == notify.Remove {
		converted.Kind = client.Removed
	}
	return converted
}

func printReplayResult(out io.Writer, result replay.Result) error {
	var summary strings.Builder
	fmt.Fprintf(&summary, "\n%s, %s, %d dropped, %s ignored", countOf(uint64(result.Frames), "frame"),
		countOf(uint64(result.Packets), "MLD packet"), result.Dropped, countOf(uint64(result.Ignored), "record"))
	if result.Skipped > 0 {
		fmt.Fprintf(&summary, ", %s skipped", countOf(uint64(result.Skipped), "frame"))
	}
	if result.Packets == 0 && result.Frames > result.Skipped+result.Clipped {
		summary.WriteString("\nThe capture filter icmp6 misses MLD, which follows a Hop-by-Hop header: use ip6.")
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
	table.row("INTERFACE", "GROUP", "MODE", "SOURCE", "FORWARD", "EXPIRES", "UPTIME", "MLD", "REPORTER")
	for _, link := range result.Links {
		for _, group := range link.Groups {
			replayGroupRows(table, link.Name, group)
		}
	}
	return table.flush()
}

// replayGroupRows gives the rows of show groups.
func replayGroupRows(table *textTable, link string, group membership.Group) {
	cell := func(d time.Duration) string { return durationCell(durationpb.New(d)) }
	mode := "include"
	row := func(source any, forward, expires string) {
		table.row(link, group.Address, mode, source, forward, expires, cell(group.Uptime), versionCell(uint32(group.Version)), group.LastReporter)
	}
	if group.Exclude {
		mode = "exclude"
		row("*", "yes", cell(group.ExpiresIn))
	}
	for _, source := range group.Sources {
		if source.Forward {
			row(source.Address, "yes", cell(source.ExpiresIn))
		} else {
			row(source.Address, "no", "")
		}
	}
}
