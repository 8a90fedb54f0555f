package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/selector"
)

type joinRequest struct {
	iface                    string
	groups, include, exclude []netip.Addr
}

func newJoinCommand() *cobra.Command {
	var (
		request          joinRequest
		target           agentTarget
		include, exclude []string
	)
	cmd := &cobra.Command{
		Use:   "join --interface NAME GROUP...",
		Short: "Have the agent ask the network for groups",
		Long: `Have a running agent report groups as a listener, until this command is stopped.

This asks the network for the traffic. It delivers none to a local application,
which must join with a socket of its own.`,
		Example: `  mld-agent join --interface wan0 ff1e::1
  mld-agent join --interface wan0 ff3e::8000:1 --include 2001:db8::a
  mld-agent join --interface wan0 ff1e::1 --exclude 2001:db8::b`,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, groups []string) error {
			if err := request.parse(groups, include, exclude); err != nil {
				return err
			}
			err := target.call(func(agent *client.Client) error {
				return request.holdJoin(cmd.Context(), agent, cmd.OutOrStdout(), cmd.ErrOrStderr())
			})
			if errors.Is(cmd.Context().Err(), context.Canceled) {
				return nil // a signal is the way to end it
			}
			return err
		},
	}
	cmd.Flags().StringVarP(&request.iface, "interface", "i", "", "`name` of one of the agent's interfaces")
	cmd.Flags().StringArrayVar(&include, "include", nil, "listen only to this `source` (repeatable)")
	cmd.Flags().StringArrayVar(&exclude, "exclude", nil, "listen to all but this `source` (repeatable)")
	target.addTo(cmd)
	return cmd
}

func (r *joinRequest) parse(groups, include, exclude []string) (err error) {
	switch {
	case r.iface == "":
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

// holdJoin joins, and stays until ctx ends or the agent goes.
func (r *joinRequest) holdJoin(ctx context.Context, agent *client.Client, out, stderr io.Writer) error {
	socket, err := agent.OpenSocket(ctx)
	if err != nil {
		return err
	}
	defer socket.Close()
	socket.OnWarning(func(warning string) { _, _ = fmt.Fprintln(stderr, "mld-agent: warning:", warning) })
	join, sources := socket.Join, r.exclude
	if len(r.include) > 0 {
		join, sources = socket.JoinSources, r.include
	}
	for _, group := range r.groups {
		if err := join(r.iface, group, sources...); err != nil {
			return fmt.Errorf("cannot join %v: %w", group, plainAgentError(err))
		}
		if _, err := fmt.Fprintf(out, "joined %v on %s\n", group, r.iface); err != nil {
			return err
		}
	}
	return fmt.Errorf("the agent has gone, and the joins with it: %w", plainAgentError(socket.Wait()))
}
