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
	api        mldv1.MldServiceClient
	out        io.Writer
	json       bool
	interfaces interfaceFilter
	groups     groupFilter
}

func newShowCommand() *cobra.Command {
	var (
		request showRequest
		target  agentTarget
	)
	show := &cobra.Command{
		Use:   "show",
		Short: "Print the state of a running agent",
		Example: `  mld-agent show interfaces
  mld-agent show groups --interface 'lan*' --group ff3e::/32
  mld-agent show routes --json`,
	}
	add := func(name, short, example string, run func(context.Context, showRequest) error, filters ...func(*cobra.Command)) {
		cmd := &cobra.Command{
			Use:               name,
			Short:             short,
			Example:           "  mld-agent show " + name + "\n  mld-agent show " + name + " " + example,
			Args:              cobra.NoArgs,
			ValidArgsFunction: cobra.NoFileCompletions,
			RunE: func(cmd *cobra.Command, _ []string) error {
				return target.call(func(agent *client.Client) error {
					request.api, request.out = agent.API(), cmd.OutOrStdout()
					return run(cmd.Context(), request)
				})
			},
		}
		cmd.Flags().BoolVar(&request.json, "json", false, "print one JSON object instead of a table")
		for _, addFilter := range filters {
			addFilter(cmd)
		}
		target.addTo(cmd)
		show.AddCommand(cmd)
	}
	byInterface, byGroup := request.interfaces.addTo, request.groups.addTo
	add("interfaces", "List interfaces with their querier and timers", "--interface 'lan*' --json", showInterfaces, byInterface)
	add("groups", "List the groups that have listeners", "--interface lan0 --group ff3e::/32", showGroups, byInterface, byGroup)
	add("listeners", "List the hosts that explicit tracking knows", "--group ff1e::1 --json", showListeners, byInterface, byGroup)
	add("joins", "List the groups that the agent asks the network for", "--interface wan0", showJoins, byInterface, byGroup)
	add("routes", "List the kernel's multicast forwarding entries", "--group ff1e::1 --json", showRoutes, byGroup)
	add("statistics", "Print packet, drop and forwarding counters", "--interface lan0 --json", showStatistics, byInterface)
	return show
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
		stream, err := agent.API().ListInterfaces(ctx, &mldv1.ListInterfacesRequest{})
		if err != nil {
			return err
		}
		for item, err := range streamItems(stream, (*mldv1.ListInterfacesResponse).GetInterfaces) {
			if err != nil {
				return err
			}
			names = append(names, item.GetStatus().GetName())
		}
		return nil
	})
	if err != nil {
		cobra.CompDebugln(err.Error(), false)
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}
