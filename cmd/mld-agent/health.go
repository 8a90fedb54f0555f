package main

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/mld-agent/mld-agent/client"
)

// healthTimeout is longer than the 2 s that the agent waits for its own loop.
const healthTimeout = 4 * time.Second

func newHealthCommand() *cobra.Command {
	var target agentTarget
	cmd := &cobra.Command{
		Use:               "health",
		Short:             "Say whether the agent is running and answers",
		Long:              "Ask the agent's event loop for a sign of life. The exit status is 0 only if it gives one.",
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx, cancel := context.WithTimeout(cmd.Context(), healthTimeout)
			defer cancel()
			if err := target.call(func(agent *client.Client) error { return agent.CheckHealth(ctx) }); err != nil {
				return err
			}
			_, err := cmd.OutOrStdout().Write([]byte("healthy\n"))
			return err
		},
	}
	target.addTo(cmd)
	return cmd
}
