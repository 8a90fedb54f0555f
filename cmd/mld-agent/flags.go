package main

import (
	"github.com/spf13/cobra"

	"github.com/mld-agent/mld-agent/client"
)

// addSocketFlag gives cmd the --socket flag.
func addSocketFlag(cmd *cobra.Command, socket *string) {
	cmd.Flags().StringVar(socket, "socket", client.DefaultSocket, "`path` of the agent's API socket")
}
