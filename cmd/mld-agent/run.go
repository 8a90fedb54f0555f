package main

import (
	"errors"
	"net"
	"slices"

	"github.com/spf13/cobra"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/daemon"
	"github.com/mld-agent/mld-agent/internal/logging"
)

func newRunCommand() *cobra.Command {
	var path string
	cmd := &cobra.Command{
		Use:   "run [--config FILE] [--interface NAME|GLOB]...",
		Short: "Run the agent",
		Long: `Run MLD on the given interfaces until SIGINT or SIGTERM, and serve the API.
Flags override the file, for every interface. SIGHUP reads the file again.
Each flag is also a variable, as in MLD_AGENT_QUERY_INTERVAL=60s.

With kernel forwarding, name the interfaces that streams arrive on as well as
those with listeners. It needs CAP_NET_RAW, and CAP_NET_ADMIN to forward.`,
		Example: `  mld-agent run --config /etc/mld-agent/mld-agent.yaml
  mld-agent run --interface wan0 --interface 'lan*'
  mld-agent run --upstream wan0 --interface lan0
  mld-agent run --interface lan0 --forwarding off`,
		Args: cobra.NoArgs,
	}
	cmd.Flags().StringVarP(&path, "config", "c", "", "read the settings from this YAML `file`")
	loader := addConfigFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		daemon.CatchHangups()
		options := daemon.Options{Version: buildVersion()}
		if options.Config, err = loader.Load(path); err != nil {
			return asFlagError(err)
		}
		if path != "" {
			options.Load = func() (config.Config, error) { return loader.Load(path) }
		}
		if options.Log, options.LogLevel, err = logging.New(cmd.ErrOrStderr(), options.Config.Log.Level, options.Config.Log.Format); err != nil {
			return err
		}
		return daemon.Run(cmd.Context(), options)
	}
	return cmd
}

// addConfigFlags gives cmd the flags that stand for keys of the file.
func addConfigFlags(cmd *cobra.Command) *config.Loader {
	loader := &config.Loader{DefaultSocket: client.DefaultSocket}
	cmd.Flags().SortFlags = false
	for name, choices := range loader.AddFlags(cmd.Flags()) {
		completeFlag(cmd, name, choices...)
	}
	completeFlag(cmd, "mld-version", "1", "2")
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("interface", completeSystemInterfaces))
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("upstream", completeSystemInterfaces))
	return loader
}

// asFlagError turns a configuration error into a usage error, if its faults are not in a file.
func asFlagError(err error) error {
	invalid, ok := errors.AsType[*config.InvalidError](err)
	if ok && !slices.ContainsFunc(invalid.Problems, func(p config.Problem) bool { return p.File != "" }) {
		return usageError("%w", err)
	}
	return err
}

func completeFlag(cmd *cobra.Command, name string, choices ...string) {
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp)))
}

func completeSystemInterfaces(*cobra.Command, []string, string) ([]cobra.Completion, cobra.ShellCompDirective) {
	interfaces, _ := net.Interfaces() // an error leaves nothing to offer
	var names []cobra.Completion
	for _, i := range interfaces {
		names = append(names, i.Name)
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}
