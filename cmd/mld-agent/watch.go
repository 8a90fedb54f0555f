package main

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"time"

	"github.com/spf13/cobra"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/selector"
)

func newWatchCommand() *cobra.Command {
	var (
		target   agentTarget
		asJSON   bool
		options  client.WatchOptions
		selected selection
	)
	cmd := &cobra.Command{
		Use:   "watch",
		Short: "Print memberships as they come and go",
		Long: `Print the current memberships, then "synced", then every change as it happens.

If the agent restarts, watch says so on standard error, reconnects and prints
only the differences, so replaying its output always gives the right state.`,
		Example: `  mld-agent watch
  mld-agent watch 'lan*' ff3x::/32
  mld-agent watch --json | jq -r 'select(.op == "+") | .group'`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			options.Interfaces, options.Groups = selected.interfaces, selected.groups
			printer := watchPrinter{out: bufio.NewWriter(cmd.OutOrStdout()), stderr: cmd.ErrOrStderr(), format: writeUpdateText, sources: selected.sources}
			if asJSON {
				printer.format = writeUpdateJSON
			}
			err := target.call(func(agent *client.Client) error {
				printer.explainEmpty = func() {
					// A program that follows everything expects to start from nothing at times.
					if !asJSON || len(options.Interfaces)+len(options.Groups) > 0 {
						explainEmpty(cmd, agent.API(), selected, whyNothingToWatch(options))
					}
				}
				return agent.Subscribe(cmd.Context(), options, printer.print)
			})
			select {
			case <-cmd.Context().Done():
				return nil // A signal is the normal way to end a watch.
			default:
				return err
			}
		},
	}
	cmd.Flags().BoolVar(&options.IncludeLinkScope, "link-scope", false, "include link-scope groups, such as ff02::fb")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object a line")
	selected.addTo(cmd, byInterface|byGroup|bySource, &target)
	return cmd
}

type watchPrinter struct {
	out          *bufio.Writer
	stderr       io.Writer
	format       func(io.Writer, client.Update) error
	sources      addressFilter
	explainEmpty func()
	everSynced   bool
}

func (p *watchPrinter) print(update client.Update) error {
	if update.Kind == client.OutOfSync {
		if !p.everSynced {
			return update.Err // More likely a wrong socket than a restart.
		}
		_, _ = fmt.Fprintf(p.stderr, "mld-agent: out of sync, retrying: %v\n", plainAgentError(update.Err))
		return nil
	}
	update.Events = slices.DeleteFunc(slices.Clone(update.Events), func(e client.Event) bool {
		source := e.Membership.Source
		return source.IsValid() && !selector.Prefixes(p.sources).Selects(source)
	})
	if !p.everSynced && !slices.ContainsFunc(update.Events, func(e client.Event) bool { return e.Kind == client.Added }) {
		defer p.explainEmpty()
	}
	p.everSynced = true
	if err := p.format(p.out, update); err != nil {
		return err
	}
	return p.out.Flush()
}

func whyNothingToWatch(options client.WatchOptions) emptyReasons {
	mayBeLinkScope := func(groups netip.Prefix) bool { return !mld.IsRoutable(groups.Addr()) }
	return func(ctx context.Context, api mldv1.MldServiceClient, selected []*mldv1.Interface) []string {
		reasons := whyNoGroups(ctx, api, selected)
		if !options.IncludeLinkScope && (len(options.Groups) == 0 || slices.ContainsFunc(options.Groups, mayBeLinkScope)) {
			reasons = slices.Insert(reasons, 0, "link-scope groups are left out of the stream; --link-scope includes them")
		}
		return reasons
	}
}

func writeUpdateText(w io.Writer, update client.Update) error {
	now := time.Now().Format("15:04:05.000")
	for _, event := range update.Events {
		text := event.String()
		if event.Host.IsValid() {
			text += " (" + event.Host.String() + ")"
		}
		if _, err := fmt.Fprintln(w, now, text); err != nil {
			return err
		}
	}
	if update.Kind != client.Synced {
		return nil
	}
	_, err := fmt.Fprintln(w, now, "synced")
	return err
}

// watchLine is one line of watch --json.
type watchLine struct {
	Op        string     `json:"op"`
	Interface string     `json:"interface,omitempty"`
	Group     string     `json:"group,omitempty"`
	Source    string     `json:"source,omitempty"`
	Excluded  bool       `json:"excluded,omitempty"`
	Reason    string     `json:"reason,omitempty"`
	Host      netip.Addr `json:"host,omitzero"`
}

func writeUpdateJSON(w io.Writer, update client.Update) error {
	encoder := json.NewEncoder(w)
	for _, event := range update.Events {
		if event.Kind != client.Added && event.Kind != client.Removed {
			continue
		}
		m := event.Membership
		line := watchLine{Op: "+", Interface: m.Interface, Group: m.Group.String(), Source: "*", Excluded: m.Excluded, Host: event.Host}
		if !m.AnySource() {
			line.Source = m.Source.String()
		}
		if event.Kind == client.Removed {
			line.Op = "-"
		}
		if event.Reason != client.ReasonUnspecified {
			line.Reason = event.Reason.String()
		}
		if err := encoder.Encode(line); err != nil {
			return err
		}
	}
	if update.Kind != client.Synced {
		return nil
	}
	return encoder.Encode(watchLine{Op: "synced"})
}
