package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"regexp"
	"slices"
	"strconv"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/bench"
)

type benchFlags struct {
	agent, pattern string
	runs           int
	routed         bool
}

func newBenchCommand() *cobra.Command {
	var f benchFlags
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Measure mld-agent and its peers, in namespaces of their own",
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	cmd.Flags().StringVar(&f.agent, "agent", "", agentHelp)
	cmd.Flags().StringVar(&f.pattern, "works", "", "only works whose name matches this `regexp`")
	cmd.Flags().IntVar(&f.runs, "runs", 3, "runs of each work")
	cmd.Flags().BoolVar(&f.routed, "routed", false, "run the works that need multicast routing and pim6d, and not the others")
	return cmd
}

func (f *benchFlags) run(cmd *cobra.Command) error {
	pattern, err := regexp.Compile(f.pattern)
	works := slices.DeleteFunc(bench.Works(), func(w bench.Work) bool { return err != nil || !pattern.MatchString(w.Name) })
	switch {
	case err != nil:
		return fmt.Errorf("--works: %w", err)
	case len(works) == 0:
		return fmt.Errorf("no work matches %q", f.pattern)
	case f.runs < 1:
		return errors.New("--runs must be at least 1")
	}
	failures := 0
	for _, work := range works {
		if work.Routed != f.routed {
			cmd.PrintErrf("%s: left for a run with --routed=%t\n", work.Name, work.Routed)
			continue
		}
		figures, err := work.Measure(cmd.Context(), cmp.Or(f.agent, nearbyAgent()), f.runs)
		if err := cmp.Or(context.Cause(cmd.Context()), writeFigures(cmd.OutOrStdout(), figures)); err != nil {
			return err
		}
		if err != nil {
			failures++
			cmd.PrintErrln(err)
		}
	}
	if failures > 0 {
		return exitError{exitFailed, fmt.Errorf("%d works failed", failures)}
	}
	return nil
}

// writeFigures gives each figure's median, and then its range.
func writeFigures(out io.Writer, figures []bench.Figure) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, f := range figures {
		least, median, greatest := f.Spread()
		_, _ = fmt.Fprintf(table, "%-26s\t%-11s\t%-44s\t%9s %-6s\t(%s to %s)\n", // Flush has the error
			f.Work, f.Device, f.Name, rounded(median), f.Unit, rounded(least), rounded(greatest))
	}
	return table.Flush()
}

// rounded keeps three digits, or all before the point.
func rounded(value float64) string {
	if math.Abs(value) >= 100 {
		return strconv.FormatFloat(value, 'f', 0, 64)
	}
	return strconv.FormatFloat(value, 'g', 3, 64)
}
