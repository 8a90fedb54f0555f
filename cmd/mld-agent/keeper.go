package main

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/mld-agent/mld-agent/internal/linux/keeper"
	"github.com/mld-agent/mld-agent/internal/mroute"
)

func newKeeperCommand() *cobra.Command {
	return &cobra.Command{
		Use:    keeper.Command + " HOLD-TIME",
		Short:  "Keep the kernel forwarding between two agents; 'run --graceful-restart' starts it",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			hold, err := time.ParseDuration(args[0])
			if err != nil {
				return err
			}
			return keeper.Run(cmd.Context(), hold, mroute.Release)
		},
	}
}
