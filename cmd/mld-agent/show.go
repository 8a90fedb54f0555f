package main

import (
	"context"
	"errors"
	"io"
	"iter"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc"
	"google.golang.org/grpc/status"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
)

// showRequest is what every show subcommand works from.
type showRequest struct {
	selection
	api    mldv1.MldServiceClient
	out    io.Writer
	json   bool
	detail bool // The table has all its columns, however wide that makes it.
	// explainEmpty says on standard error why the answer is empty. A listing calls it by itself.
	explainEmpty func()
}

// showSubject is one subcommand of show.
type showSubject struct {
	name, short, example string
	aliases              []string
	by                   selectors
	hasDetail            bool
	run                  func(context.Context, showRequest) error
	whyEmpty             emptyReasons
}

var showSubjects = []showSubject{
	{
		name: "interfaces", short: "List interfaces with their querier and problems", example: "'lan*' --detail",
		by: byInterface, hasDetail: true, run: showInterfaces,
	},
	{
		name: "groups", short: "List the groups that have listeners", example: "lan0 ff3x::/32",
		by: byInterface | byGroup | bySource, hasDetail: true, run: showGroups, whyEmpty: whyNoGroups,
	},
	{
		name: "listeners", short: "List the hosts that explicit tracking knows", example: "ff1e::1 --json",
		by: byInterface | byGroup | bySource | byHost, hasDetail: true, run: showListeners, whyEmpty: whyNoListeners,
	},
	{
		name: "joins", short: "List the groups that the agent asks the network for", example: "wan0",
		by: byInterface | byGroup | bySource, run: showJoins, whyEmpty: whyNoJoins,
	},
	{
		name: "routes", aliases: []string{"mroutes"}, short: "List the kernel's multicast forwarding entries", example: "ff1e::1 --json",
		by: byInterface | byGroup | bySource, hasDetail: true, run: showRoutes, whyEmpty: whyNoRoutes,
	},
	{
		name: "statistics", aliases: []string{"stats", "counters"}, short: "Print packet, drop and forwarding counters", example: "lan0 --json",
		by: byInterface, run: showStatistics,
	},
	{
		name: "history", aliases: []string{"events"}, short: "List the latest joins, leaves, refusals and querier changes", example: "lan0 ff1e::1",
		by: byInterface | byGroup | bySource | byHost, hasDetail: true, run: showHistory, whyEmpty: whyNoHistory,
	},
	{
		name: "config", aliases: []string{"configuration", "running-config"}, short: "Print the settings in force", example: "lan0 --json",
		by: byInterface, run: showConfig,
	},
}

func newShowCommand() *cobra.Command {
	show := &cobra.Command{
		Use:   "show",
		Short: "Print the state of a running agent",
		Example: `  mld-agent show interfaces
  mld-agent show groups 'lan*' ff3x::/32
  mld-agent show routes --json`,
	}
	for _, subject := range showSubjects {
		show.AddCommand(subject.command())
	}
	return show
}

func (s showSubject) command() *cobra.Command {
	var (
		request showRequest
		target  agentTarget
	)
	cmd := &cobra.Command{
		Use:     s.name,
		Aliases: s.aliases,
		Short:   s.short,
		Example: "  mld-agent show " + s.name + "\n  mld-agent show " + s.name + " " + s.example,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return target.call(func(agent *client.Client) error {
				request.api, request.out = agent.API(), cmd.OutOrStdout()
				request.explainEmpty = func() { explainEmpty(cmd, request.api, request.selection, s.whyEmpty) }
				return s.run(cmd.Context(), request)
			})
		},
	}
	cmd.Flags().BoolVar(&request.json, "json", false, "print one JSON object instead of text")
	if s.hasDetail {
		addDetailFlag(cmd, &request.detail)
	}
	request.addTo(cmd, s.by, &target)
	return cmd
}

// plainAgentError strips gRPC's "rpc error: code = ..." from an error.
func plainAgentError(err error) error {
	if s, ok := status.FromError(err); ok && s.Message() != "" {
		return errors.New(s.Message())
	}
	return err
}

// streamItems yields the items of a chunked list, and last the error that cut it short, if any.
func streamItems[Chunk, Item any](stream grpc.ServerStreamingClient[Chunk], items func(*Chunk) []Item) iter.Seq2[Item, error] {
	return func(yield func(Item, error) bool) {
		for {
			chunk, err := stream.Recv()
			if err != nil {
				if !errors.Is(err, io.EOF) {
					yield(*new(Item), err)
				}
				return
			}
			for _, item := range items(chunk) {
				if !yield(item, nil) {
					return
				}
			}
		}
	}
}

// completeInterfaces offers the interfaces of the running agent to the shell.
func (t *agentTarget) completeInterfaces(cmd *cobra.Command, _ []string, _ string) ([]cobra.Completion, cobra.ShellCompDirective) {
	ctx, cancel := context.WithTimeout(cmd.Context(), 2*time.Second)
	defer cancel()
	var names []cobra.Completion
	err := t.call(func(agent *client.Client) error {
		interfaces, err := listInterfaces(ctx, agent.API())
		names = interfaceNames(interfaces)
		return err
	})
	if err != nil {
		cobra.CompDebugln(err.Error(), false)
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}
