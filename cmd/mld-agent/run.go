package main

import (
	"fmt"
	"net"

	"github.com/spf13/cobra"

	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/daemon"
	"github.com/mld-agent/mld-agent/internal/logging"
	"github.com/mld-agent/mld-agent/internal/proxy"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// runFlags holds the flags that need parsing before they go into the config.
type runFlags struct {
	interfaces, upstreams []string
	forwarding            string
	logLevel, logFormat   string
}

func newRunCommand() *cobra.Command {
	var raw runFlags
	c := config.Default()
	cmd := &cobra.Command{
		Use:   "run --interface NAME|GLOB...",
		Short: "Run the agent",
		Long: `Run MLD on the given interfaces until SIGINT or SIGTERM, and serve the API.

With kernel forwarding, name the interfaces that streams arrive on as well as
those with listeners. It needs CAP_NET_RAW, and CAP_NET_ADMIN to forward.`,
		Example: `  mld-agent run --interface wan0 --interface 'lan*'
  mld-agent run --upstream wan0 --interface lan0
  mld-agent run --interface lan0 --forwarding off`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := raw.applyTo(&c); err != nil {
				return usageError("%w", err)
			}
			log, err := logging.New(cmd.ErrOrStderr(), raw.logLevel, raw.logFormat)
			if err != nil {
				return usageError("%w", err)
			}
			return daemon.Run(cmd.Context(), daemon.Options{Config: c, Log: log, Version: buildVersion()})
		},
	}

	flags, timers := cmd.Flags(), &c.Router.Timers
	flags.SortFlags = false
	flags.StringArrayVarP(&raw.interfaces, "interface", "i", nil, "run on interfaces with this `name`, or that match this glob (repeatable)")
	flags.StringArrayVar(&raw.upstreams, "upstream", nil, "be a proxy with this upstream: `name`[,group=PREFIX][,source=PREFIX] (repeatable)")
	flags.StringVar(&raw.forwarding, "forwarding", "kernel", "`mode`: kernel programs MRT6; off leaves that to a PIM daemon")
	flags.Uint8Var((*uint8)(&c.Router.Version), "mld-version", uint8(c.Router.Version), "MLD `version`: 1 or 2")
	flags.IntVar(&timers.Robustness, "robustness", timers.Robustness, "one more than the packet losses that MLD is to survive")
	flags.DurationVar(&timers.QueryInterval, "query-interval", timers.QueryInterval, "time between general queries")
	flags.DurationVar(&timers.QueryResponseInterval, "query-response-interval", timers.QueryResponseInterval, "time that listeners have to answer a general query")
	flags.DurationVar(&timers.LastListenerQueryInterval, "last-listener-query-interval", timers.LastListenerQueryInterval, "time between the queries that follow a leave")
	flags.DurationVar(&c.Host.UnsolicitedReportInterval, "unsolicited-report-interval", 0, "longest time before the host side repeats a join or leave (default 1s; 10s in MLDv1)")
	flags.BoolVar(&c.Host.AlwaysSendDone, "always-send-done", false, "in MLDv1, send Done even if another host reported the group last")
	flags.IntVar(&c.Router.MaxGroups, "max-groups", c.Router.MaxGroups, "limit on groups for each interface")
	flags.IntVar(&c.Router.MaxSources, "max-group-sources", c.Router.MaxSources, "limit on sources for each group")
	flags.IntVar(&c.Forwarding.MaxRoutes, "max-routes", c.Forwarding.MaxRoutes, "limit on the kernel's forwarding entries")
	flags.DurationVar(&c.Forwarding.IdleTimeout, "route-idle-timeout", c.Forwarding.IdleTimeout, "time that a forwarding entry outlives its last packet")
	flags.DurationVar(&timers.StartupQueryInterval, "startup-query-interval", 0, "time between the first queries")
	flags.IntVar(&timers.StartupQueryCount, "startup-query-count", 0, "number of first queries")
	flags.IntVar(&timers.LastListenerQueryCount, "last-listener-query-count", 0, "number of queries that follow a leave")
	flags.Uint32Var(&c.Forwarding.Table, "mrt6-table", 0, "the kernel's multicast routing table")
	flags.BoolVar(&c.Forwarding.GracefulRestart, "graceful-restart", false, "keep forwarding while the agent restarts")
	flags.DurationVar(&c.Forwarding.HoldTime, "graceful-restart-hold-time", c.Forwarding.HoldTime, "time that forwarding outlives the agent")
	flags.StringVar(&c.MetricsListen, "metrics-listen", "", "address of the metrics and health endpoints")
	flags.StringVar(&c.API.SocketGroup, "socket-group", "", "group of the API socket")
	flags.StringVar(&c.API.Listen, "listen", "", "TCP address of the API")
	flags.StringVar(&c.API.CertFile, "tls-cert", "", "the server's certificate")
	flags.StringVar(&c.API.KeyFile, "tls-key", "", "the server's private key")
	flags.StringVar(&c.API.ClientCAFile, "tls-client-ca", "", "the authorities that sign clients' certificates")
	flags.BoolVar(&c.API.Plaintext, "insecure-plaintext", false, "serve TCP without TLS")
	flags.BoolVar(&c.API.TCPWrite, "tcp-write", false, "let TCP clients join, clear and reload")
	flags.IntVar(&c.Hub.Subscribers, "max-subscribers", c.Hub.Subscribers, "limit on subscribers")
	addSocketFlag(cmd, &c.Socket)
	flags.StringVar(&raw.logLevel, "log-level", "info", "`level`: debug, info, warn or error")
	flags.StringVar(&raw.logFormat, "log-format", "text", "`format`: text or json")

	completeFlag(cmd, "forwarding", "kernel", "off")
	completeFlag(cmd, "mld-version", "1", "2")
	completeFlag(cmd, "log-level", "debug", "info", "warn", "error")
	completeFlag(cmd, "log-format", "text", "json")
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("interface", completeSystemInterfaces))
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("upstream", completeSystemInterfaces))
	return cmd
}

func (f *runFlags) applyTo(c *config.Config) (err error) {
	if c.Interfaces, err = selector.ParseAll(f.interfaces, selector.ParsePattern); err != nil {
		return fmt.Errorf("--interface: %w", err)
	}
	if c.Upstreams, err = selector.ParseAll(f.upstreams, proxy.ParseUpstream); err != nil {
		return fmt.Errorf("--upstream: %w", err)
	}
	if f.forwarding != "kernel" && f.forwarding != "off" {
		return fmt.Errorf("--forwarding is %q, but must be kernel or off", f.forwarding)
	}
	c.Forwarding.Kernel = f.forwarding == "kernel"
	return c.Validate()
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
