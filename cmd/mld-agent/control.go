package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
)

// order makes one call that changes the agent, and returns the outcome to print.
type order func(context.Context, mldv1.MldServiceClient, selection) (outcome string, err error)

// errNothingCleared is the start of the error for an order that selects no interface.
var errNothingCleared = errors.New("nothing was cleared")

func newOrderCommand(cmd *cobra.Command, by selectors, give order) *cobra.Command {
	var (
		target   agentTarget
		selected selection
	)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return target.call(func(agent *client.Client) error {
			outcome, err := give(cmd.Context(), agent.API(), selected)
			if len(selected.interfaces) > 0 && (err == nil || errors.Is(err, errNothingCleared)) {
				explainEmpty(cmd, agent.API(), selected, nil) // It speaks only of a name that matches nothing.
			}
			if err == nil {
				_, err = fmt.Fprintln(cmd.OutOrStdout(), outcome)
			}
			return err
		})
	}
	if by == 0 {
		cmd.Args, cmd.ValidArgsFunction = cobra.NoArgs, cobra.NoFileCompletions
		target.addTo(cmd)
	} else {
		selected.addTo(cmd, by, &target)
	}
	return cmd
}

func newReloadCommand() *cobra.Command {
	return newOrderCommand(&cobra.Command{
		Use:   "reload",
		Short: "Have a running agent read its configuration file again",
		Long: `Have a running agent read its configuration file again, as SIGHUP does, and wait
for the outcome. If the file has errors they are printed, and nothing changes.`,
		Example: "  mld-agent reload",
	}, 0, func(ctx context.Context, api mldv1.MldServiceClient, _ selection) (string, error) {
		_, err := api.Reload(ctx, &mldv1.ReloadRequest{})
		return "reloaded", err
	})
}

func newClearCommand() *cobra.Command {
	requireMatch := func(s selection, matched uint64, err error) error {
		if err == nil && matched == 0 && len(s.interfaces) > 0 {
			return fmt.Errorf("%w: no interface of the agent matches %v", errNothingCleared, &s.interfaces)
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
		Example: "  mld-agent clear groups\n  mld-agent clear groups lan0 ff3x::/32",
	}, byInterface|byGroup, func(ctx context.Context, api mldv1.MldServiceClient, s selection) (string, error) {
		cleared, err := api.ClearGroups(ctx, &mldv1.ClearGroupsRequest{Interfaces: s.interfaces, GroupPrefixes: s.groups.texts()})
		return "cleared " + countOf(cleared.GetGroups(), "group") + " on " + countOf(cleared.GetInterfaces(), "interface"),
			requireMatch(s, cleared.GetInterfaces(), err)
	}))
	cmd.AddCommand(newOrderCommand(&cobra.Command{
		Use:     "statistics",
		Aliases: []string{"stats", "counters"},
		Short:   "Zero the packet counters of interfaces",
		Example: "  mld-agent clear statistics\n  mld-agent clear statistics --interface 'lan*'",
	}, byInterface, func(ctx context.Context, api mldv1.MldServiceClient, s selection) (string, error) {
		cleared, err := api.ClearStatistics(ctx, &mldv1.ClearStatisticsRequest{Interfaces: s.interfaces})
		return "cleared the counters of " + countOf(cleared.GetInterfaces(), "interface"), requireMatch(s, cleared.GetInterfaces(), err)
	}))
	return cmd
}

func countOf(n uint64, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
