package main

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/selector"
)

type joinRequest struct {
	interfaces               []string
	groups, include, exclude []netip.Addr
}

func newJoinCommand() *cobra.Command {
	var (
		request                              joinRequest
		target                               agentTarget
		interfaces, include, source, exclude []string
	)
	cmd := &cobra.Command{
		Use:   "join --interface NAME GROUP...",
		Short: "Have the agent ask the network for groups",
		Long: `Have a running agent report groups as a listener, until this command is stopped.

This asks the network for the traffic. It delivers none to a local application,
which must join with a socket of its own.`,
		Example: `  mld-agent join --interface wan0 ff1e::1
  mld-agent join wan0 ff3e::8000:1 --include 2001:db8::a
  mld-agent join --interface wan0 ff1e::1 --exclude 2001:db8::b`,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := request.parse(args, interfaces, slices.Concat(include, source), exclude); err != nil {
				return err
			}
			err := target.call(func(agent *client.Client) error {
				return request.holdJoin(cmd, agent)
			})
			if errors.Is(cmd.Context().Err(), context.Canceled) {
				return nil // a signal is the way to end it
			}
			return err
		},
	}
	cmd.Flags().StringArrayVarP(&interfaces, "interface", "i", nil, "`name` of one of the agent's interfaces (repeatable, or with commas)")
	cmd.Flags().StringArrayVar(&include, "include", nil, "listen only to this `source` (repeatable)")
	cmd.Flags().StringArrayVarP(&source, "source", "s", nil, "listen only to this `source`, as --include does")
	cmd.Flags().StringArrayVar(&exclude, "exclude", nil, "listen to all but this `source` (repeatable)")
	target.addTo(cmd)
	return cmd
}

// sortArguments tells interfaces from groups, and takes the zones off the groups.
func sortArguments(args, interfaceLists []string) (interfaces, groups []string, err error) {
	var s selection
	for _, list := range interfaceLists {
		err = errors.Join(err, s.interfaces.Set(list))
	}
	addGroup := func(text string) error {
		groups = append(groups, text)
		return nil
	}
	for _, arg := range args {
		if _, notAddress := netip.ParseAddr(arg); notAddress != nil && !strings.Contains(arg, ":") {
			err = errors.Join(err, s.interfaces.Set(arg))
		} else {
			err = errors.Join(err, s.addAddresses(arg, addGroup))
		}
	}
	err = errors.Join(err, s.selectZone())
	for _, name := range s.interfaces { // A join takes names and not globs, so the agent undoes no escape.
		interfaces = append(interfaces, strings.ReplaceAll(name, `\,`, ","))
	}
	return interfaces, groups, err
}

func (r *joinRequest) parse(args, interfaceLists, include, exclude []string) error {
	interfaces, groups, err := sortArguments(args, interfaceLists)
	r.interfaces = interfaces
	switch {
	case err != nil:
		return usageError("%w", err)
	case len(interfaces) == 0:
		return usageError("no interface given: name one with --interface")
	case len(groups) == 0:
		return usageError("no group given")
	case len(include) > 0 && len(exclude) > 0:
		return usageError("give --include or --exclude, not both")
	}
	if r.groups, err = parseAddresses(groups, mld.IsGroup, "multicast"); err != nil {
		return usageError("%w", err)
	}
	if r.include, err = parseAddresses(include, mld.IsSource, "unicast"); err != nil {
		return usageError("--include: %w", err)
	}
	if r.exclude, err = parseAddresses(exclude, mld.IsSource, "unicast"); err != nil {
		return usageError("--exclude: %w", err)
	}
	return nil
}

// parseAddresses reads lists with commas. Unlike pflag it refuses an empty one:
// --include "$UNSET" must not join from any source.
func parseAddresses(lists []string, valid func(netip.Addr) bool, kind string) ([]netip.Addr, error) {
	var addresses []netip.Addr
	for _, list := range lists {
		for text := range strings.SplitSeq(list, ",") {
			address, err := selector.ParseAddress(text)
			if err != nil {
				return nil, err
			}
			if !valid(address) {
				return nil, fmt.Errorf("%v is not a %s address", address, kind)
			}
			addresses = append(addresses, address)
		}
	}
	return addresses, nil
}

// holdJoin joins, and stays until the command is stopped, a join is lost or the agent goes.
func (r *joinRequest) holdJoin(cmd *cobra.Command, agent *client.Client) error {
	ctx, end := context.WithCancelCause(cmd.Context())
	defer end(nil)
	socket, err := agent.OpenSocket(ctx)
	if err != nil {
		return err
	}
	defer socket.Close()
	socket.OnWarning(func(warning string) { cmd.PrintErrln("mld-agent: warning:", warning) })
	socket.OnLoss(func(loss client.LostJoin) {
		if len(r.interfaces)*len(r.groups) > 1 || len(loss.Sources) > 0 {
			end(fmt.Errorf("%w; the command leaves what else it had joined", plainAgentError(loss.Cause)))
		} else {
			end(plainAgentError(loss.Cause))
		}
	})
	join, sources := socket.Join, r.exclude
	if len(r.include) > 0 {
		join, sources = socket.JoinSources, r.include
	}
	for _, name := range r.interfaces {
		for _, group := range r.groups {
			if err := join(name, group, sources...); err != nil {
				explainEmpty(cmd, agent.API(), selection{interfaces: interfaceFilter{name}}, nil) // In case the name is mistyped.
				return fmt.Errorf("cannot join %v: %w", group, plainAgentError(err))
			}
			if _, err := fmt.Fprintf(cmd.OutOrStdout(), "joined %v on %s\n", group, name); err != nil {
				return err
			}
		}
	}
	if err = socket.Wait(); ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return fmt.Errorf("the agent has gone, and the joins with it: %w", plainAgentError(err))
}
