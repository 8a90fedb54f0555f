package main

import (
	"errors"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/top"
)

func newTopCommand() *cobra.Command {
	var (
		target agentTarget
		groups groupFilter
	)
	cmd := &cobra.Command{
		Use:   "top [GROUP]",
		Short: "Show streams, problems and events live",
		Long: `Show each stream with its rate, its listeners and what holds it back, then the
interfaces' problems and the latest events. The view is redrawn every second.
Press q to quit.

Rates count what arrives. To see whether it leaves, use "mld-agent explain".`,
		Example: `  mld-agent top
  mld-agent top ff3e::/32`,
		Args: func(_ *cobra.Command, args []string) error {
			for _, arg := range args {
				if err := groups.Set(arg); err != nil {
					return err
				}
			}
			return nil
		},
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			const instead = `use "mld-agent show routes" for the streams, or "mld-agent watch" to follow changes; both take --json`
			screen, ok := cmd.OutOrStdout().(*os.File)
			if !ok || !term.IsTerminal(int(screen.Fd())) {
				return errors.New("top needs a terminal, and standard output is none: " + instead)
			}
			if os.Getenv("TERM") == "dumb" {
				return errors.New("top cannot redraw a terminal with TERM=dumb: " + instead)
			}
			err := target.call(func(agent *client.Client) error {
				return top.Run(cmd.Context(), top.Options{API: agent.API(), Groups: groups.texts(), Screen: screen, Keyboard: os.Stdin})
			})
			select {
			case <-cmd.Context().Done():
				return nil // A signal is a normal way to end it.
			default:
				return err
			}
		},
	}
	groups.addTo(cmd)
	target.addTo(cmd)
	return cmd
}
