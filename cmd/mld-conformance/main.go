// Command mld-conformance tests any MLD router or listener, as a black box.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
)

// exitError ends the program with a status of its own.
type exitError struct {
	status int
	error
}

const (
	exitFailed     = 1
	exitTrouble    = 2 // bad usage, or a case could not be run
	exitUnobserved = 3
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	root := &cobra.Command{
		Use:           "mld-conformance",
		Short:         "Test an MLDv1 or MLDv2 router or listener",
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.AddCommand(newRunCommand(), newListCommand(), newBenchCommand(), newLoadCommand())
	if err := root.ExecuteContext(ctx); err != nil {
		fmt.Fprintln(os.Stderr, "mld-conformance:", err)
		if exit, ok := errors.AsType[exitError](err); ok {
			os.Exit(exit.status)
		}
		os.Exit(exitTrouble)
	}
}
