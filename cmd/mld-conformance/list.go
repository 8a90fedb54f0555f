package main

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/cases"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
)

// selection is the flags that pick cases.
type selection struct{ pattern, forwarding string }

func (s *selection) addTo(cmd *cobra.Command) {
	cmd.Flags().StringVar(&s.pattern, "cases", "", "only cases whose id matches this `regexp`")
	cmd.Flags().StringVar(&s.forwarding, "forwarding-cases", "include", "`what` to do with cases that forward data: include, only or omit")
}

func (s *selection) cases() ([]tester.Case, error) {
	pattern, err := regexp.Compile(s.pattern)
	if err != nil {
		return nil, fmt.Errorf("--cases: %w", err)
	}
	if !slices.Contains([]string{"include", "only", "omit"}, s.forwarding) {
		return nil, fmt.Errorf("--forwarding-cases is %q, but must be include, only or omit", s.forwarding)
	}
	selected := slices.DeleteFunc(cases.All(), func(c tester.Case) bool {
		return !pattern.MatchString(c.ID()) || s.forwarding != "include" && c.Forwards != (s.forwarding == "only")
	})
	if len(selected) == 0 {
		return nil, errors.New("no case is selected: 'mld-conformance list' shows them all")
	}
	return selected, nil
}

func newListCommand() *cobra.Command {
	var s selection
	cmd := &cobra.Command{
		Use:   "list",
		Short: "List the cases",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			selected, err := s.cases()
			if err != nil {
				return err
			}
			table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
			_, _ = fmt.Fprintln(table, "CASE\tROLE\tTITLE\tREFERENCE") // Flush has the error
			for _, c := range selected {
				_, _ = fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", c.ID(), c.Role, c.Title, c.Reference)
			}
			return table.Flush()
		},
	}
	s.addTo(cmd)
	return cmd
}
