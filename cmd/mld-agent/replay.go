package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/router"
)

// replayFlags are the flags of run that also apply to replay, whose router only listens.
var replayFlags = []string{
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
	notify.Displaced:    client.ReasonDisplaced,
}

var errInterrupted = errors.New("interrupted")

func newReplayCommand() *cobra.Command {
	var asJSON, detail bool
	cmd := &cobra.Command{
		Use:   "replay CAPTURE",
		Short: "Explain the joins and leaves in a packet capture",
		Long: `Run a pcap or pcapng file through the agent's state machines, on the capture's
clock. It prints joins, leaves and their causes, querier changes, dropped
packets, and the table at the last frame. It opens mirrors, tunnels and
unencrypted Wi-Fi. The file may be packed with gzip or zstd; - is standard
input. It sends nothing, and needs no privileges.

The robustness and query interval that an MLDv2 querier states override the
flags. Give the others as the link's router has them.`,
		Example: `  mld-agent replay lan0.pcap
  mld-agent replay --query-interval 60s --json lan0.pcapng.gz
  sudo tcpdump -i lan0 -U -w - ip6 | mld-agent replay -`,
		Args: cobra.ExactArgs(1),
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the changes as watch --json does, and drops on standard error")
	addDetailFlag(cmd, &detail)
	loadConfig := addReplayFlags(cmd)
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
		printer := replayPrinter{out: cmd.OutOrStdout(), stderr: cmd.ErrOrStderr(), json: asJSON, detail: detail}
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

// addReplayFlags borrows flags from run, so that they are read and checked alike.
func addReplayFlags(cmd *cobra.Command) (load func() (router.Config, error)) {
	loader, all := &config.Loader{DefaultSocket: client.DefaultSocket}, pflag.NewFlagSet("run", pflag.ContinueOnError)
	choices := loader.AddFlags(all)
	choices["mld-version"] = []string{"1", "2"}
	cobra.CheckErr(all.Set("interface", "capture")) // timers are checked only for an interface
	cmd.Flags().SortFlags = false
	for _, name := range replayFlags {
		cmd.Flags().AddFlag(all.Lookup(name))
		completeFlag(cmd, name, choices[name]...)
	}
	return func() (router.Config, error) {
		c, err := loader.Load("")
		return c.Router, asFlagError(err)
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
