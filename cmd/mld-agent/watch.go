package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net/netip"
	"time"

	"github.com/spf13/cobra"

	"github.com/mld-agent/mld-agent/client"
)

func newWatchCommand() *cobra.Command {
	var (
		target  agentTarget
		asJSON  bool
		options client.WatchOptions
	)
	cmd := &cobra.Command{
		Use:   "watch",
		Short: "Print memberships as they come and go",
		Long: `Print the current memberships, then "synced", then every change as it happens.

If the agent restarts, watch says so on standard error, reconnects and prints
only the differences, so replaying its output always gives the right state.`,
		Example: `  mld-agent watch
  mld-agent watch --interface 'lan*' --group ff3e::/32
  mld-agent watch --json | jq -r 'select(.op == "+") | .group'`,
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			printer := watchPrinter{out: bufio.NewWriter(cmd.OutOrStdout()), stderr: cmd.ErrOrStderr(), format: writeUpdateText}
			if asJSON {
				printer.format = writeUpdateJSON
			}
			err := target.call(func(agent *client.Client) error {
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
	(*interfaceFilter)(&options.Interfaces).addTo(cmd)
	(*groupFilter)(&options.Groups).addTo(cmd)
	cmd.Flags().BoolVar(&options.IncludeLinkScope, "link-scope", false, "include link-scope groups, such as ff02::fb")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object a line")
	target.addTo(cmd)
	return cmd
}

type watchPrinter struct {
	out        *bufio.Writer
	stderr     io.Writer
	format     func(io.Writer, client.Update) error
	everSynced bool
}

func (p *watchPrinter) print(update client.Update) error {
	if update.Kind == client.OutOfSync {
		if !p.everSynced {
			return update.Err // More likely a wrong socket than a restart.
		}
		_, _ = fmt.Fprintf(p.stderr, "mld-agent: out of sync, retrying: %v\n", plainAgentError(update.Err))
		return nil
	}
	p.everSynced = true
	if err := p.format(p.out, update); err != nil {
		return err
	}
	return p.out.Flush()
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
