package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"
)

// badUsageError is a fault in the command line, as opposed to one in carrying it out.
type badUsageError struct{ error }

func (e badUsageError) Unwrap() error { return e.error }

// usageError is fmt.Errorf for errors that exit with status 2.
func usageError(format string, args ...any) error {
	return badUsageError{fmt.Errorf(format, args...)}
}

// markUsageErrors turns the flag and argument errors of cmd and everything below it into usage errors.
func markUsageErrors(cmd *cobra.Command) {
	cmd.SetFlagErrorFunc(func(_ *cobra.Command, err error) error { return badUsageError{err} })
	if !cmd.Runnable() {
		// Left alone, cobra answers a mistyped subcommand with help and status 0.
		cmd.Args, cmd.RunE = cobra.ArbitraryArgs, rejectSubcommand
		cmd.SuggestionsMinimumDistance = 2
	}
	if validate := cmd.Args; validate != nil {
		cmd.Args = func(cmd *cobra.Command, args []string) error {
			if err := validate(cmd, args); err != nil {
				return badUsageError{err}
			}
			return nil
		}
	}
	for _, sub := range cmd.Commands() {
		markUsageErrors(sub)
	}
}

func rejectSubcommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return usageError("missing command: one of %s", commandNames(cmd.Commands()))
	}
	if matches := subcommandsFor(cmd, args[0]); len(matches) > 1 {
		return usageError("%q is short for more than one command: %s", args[0], commandNames(matches))
	}
	if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
		return usageError("unknown command %q; did you mean %q?", args[0], near[0])
	}
	return usageError("unknown command %q", args[0])
}

func commandNames(commands []*cobra.Command) string {
	var names []string
	for _, cmd := range commands {
		if cmd.IsAvailableCommand() {
			names = append(names, cmd.Name())
		}
	}
	return strings.Join(names, ", ")
}
