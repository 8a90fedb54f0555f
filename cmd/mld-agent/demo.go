package main

import (
	"github.com/spf13/cobra"

	"github.com/mld-agent/mld-agent/internal/lab/demo"
)

func newDemoCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "demo",
		Short: "Watch the agent at work on a small network of its own",
		Long: `Build two routers, two hosts and two sources in private network namespaces, run
the real agent on the routers, and narrate a querier election, joins, forwarded
packets, a leave and a failover.

The demo touches none of this machine's interfaces and leaves nothing behind. It
needs no root where user namespaces are allowed. On a kernel without IPv6
multicast routing (MRT6) it shows everything but the forwarded packets.`,
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return demo.Run(cmd.Context(), cmd.OutOrStdout())
		},
	}
}
