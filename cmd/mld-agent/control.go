package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
)

// sendCommand makes one call that changes the agent, and prints the outcome.
type order func(context.Context, mldv1.MldServiceClient) (outcome string, err error)

func newOrderCommand(cmd *cobra.Command, give order, filters ...func(*cobra.Command)) *cobra.Command {
	var target agentTarget
	cmd.Args, cmd.ValidArgsFunction = cobra.NoArgs, cobra.NoFileCompletions
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return target.call(func(agent *client.Client) error {
			outcome, err := give(cmd.Context(), agent.API())
			if err == nil {
				_, err = fmt.Fprintln(cmd.OutOrStdout(), outcome)
			}
			return err
		})
	}
	for _, addFilter := range filters {
		addFilter(cmd)
	}
	target.addTo(cmd)
	return cmd
}

func newReloadCommand() *cobra.Command {
	return newOrderCommand(&cobra.Command{
		Use:   "reload",
		Short: "Have a running agent read its configuration file again",
		Long: `Have a running agent read its configuration file again, as SIGHUP does, and wait
for the outcome. If the file has errors they are printed, and nothing changes.`,
		Example: "  mld-agent reload",
	}, func(ctx context.Context, api mldv1.MldServiceClient) (string, error) {
		_, err := api.Reload(ctx, &mldv1.ReloadRequest{})
		return "reloaded", err
	})
}

func newClearCommand() *cobra.Command {
	var (
		interfaces interfaceFilter
		groups     groupFilter
	)
	requireMatch := func(selected uint64, err error) error {
		if err == nil && selected == 0 && len(interfaces) > 0 {
			return errors.New("nothing was cleared: no interface of the agent matches " + interfaces.String())
		}
		return err
	}
	cmd := &cobra.Command{
		Use:     "clear",
		Short:   "Clear the groups or counters of a running agent",
		Example: "  mld-agent clear groups --interface lan0\n  mld-agent clear statistics",
	}
	cmd.AddCommand(newOrderCommand(&cobra.Command{
		Use:   "groups",
		Short: "Forget learned groups, and query for them at once",
		Long: `Forget learned groups, and query for them at once. Their traffic stops until a
listener answers. Static groups stay.`,
		Example: "  mld-agent clear groups\n  mld-agent clear groups --interface lan0 --group ff3e::/32",
	}, func(ctx context.Context, api mldv1.MldServiceClient) (string, error) {
		cleared, err := api.ClearGroups(ctx, &mldv1.ClearGroupsRequest{Interfaces: interfaces, GroupPrefixes: groups.texts()})
		return "cleared " + countOf(cleared.GetGroups(), "group") + " on " + countOf(cleared.GetInterfaces(), "interface"),
			requireMatch(cleared.GetInterfaces(), err)
	}, interfaces.addTo, groups.addTo))
	cmd.AddCommand(newOrderCommand(&cobra.Command{
		Use:     "statistics",
		Short:   "Zero the packet counters of interfaces",
		Example: "  mld-agent clear statistics\n  mld-agent clear statistics --interface 'lan*'",
	}, func(ctx context.Context, api mldv1.MldServiceClient) (string, error) {
		cleared, err := api.ClearStatistics(ctx, &mldv1.ClearStatisticsRequest{Interfaces: interfaces})
		return "cleared the counters of " + countOf(cleared.GetInterfaces(), "interface"), requireMatch(cleared.GetInterfaces(), err)
	}, interfaces.addTo))
	return cmd
}

func countOf(n uint64, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
