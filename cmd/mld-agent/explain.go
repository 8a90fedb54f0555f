package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/cause"
	"github.com/mld-agent/mld-agent/internal/explain"
)

// explainTimeout is for an agent that hangs. One that works answers within 3 s.
const explainTimeout = 15 * time.Second

func newExplainCommand() *cobra.Command {
	var (
		target     agentTarget
		interfaces interfaceFilter
		asJSON     bool
	)
	cmd := &cobra.Command{
		Use:   "explain GROUP [SOURCE]",
		Short: "Say why a stream does or does not reach its listeners",
		Long: `Follow a stream from its listeners back to its source, and watch its packets
arrive and leave for up to 3 seconds. The first step that fails is shown with
its cure. Keep the sender and the listener running meanwhile.

There is a finding for each outgoing interface and source. The exit status is 0
only if the stream was seen leaving in all of them.`,
		Example: `  mld-agent explain ff1e::1
  mld-agent explain ff3e::8000:1 2001:db8::a --interface lan0 --json`,
		Args:              cobra.ArbitraryArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			request, err := explainRequest(args, interfaces)
			if err != nil {
				return err
			}
			ctx, cancel := context.WithTimeout(cmd.Context(), explainTimeout)
			defer cancel()
			var response *mldv1.ExplainResponse
			if err := target.call(func(agent *client.Client) (err error) {
				if response, err = agent.API().Explain(ctx, request); status.Code(err) == codes.Unimplemented {
					return errors.New("the running agent is too old to explain: restart it")
				}
				return err
			}); err != nil {
				return err
			}
			return reportFindings(cmd, response, asJSON)
		},
	}
	interfaces.addTo(cmd)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object")
	target.addTo(cmd)
	return cmd
}

// explainRequest takes the arguments in any order, as show does, but only one group and one source.
func explainRequest(args []string, interfaces interfaceFilter) (*mldv1.ExplainRequest, error) {
	s := selection{interfaces: interfaces}
	// In (*,G) the star is any source, and not a glob.
	if err := s.addArguments(slices.DeleteFunc(args, func(arg string) bool { return arg == "*" }), byInterface|byGroup|bySource); err != nil {
		return nil, badUsageError{err}
	}
	if len(s.groups) != 1 || !s.groups[0].IsSingleIP() {
		return nil, usageError("give the address of one multicast group, as in: mld-agent explain ff1e::1")
	}
	request := &mldv1.ExplainRequest{Group: s.groups[0].Addr().String(), Interfaces: s.interfaces}
	for _, source := range s.sources {
		if len(s.sources) > 1 || !source.IsSingleIP() || source.Addr().IsUnspecified() {
			return nil, usageError("give the address of one source, or none for all that send to the group")
		}
		request.Source = source.Addr().String()
	}
	return request, nil
}

// reportFindings prints the findings, and fails unless all are delivered.
func reportFindings(cmd *cobra.Command, response *mldv1.ExplainResponse, asJSON bool) error {
	findings, write := response.GetFindings(), writeFindings
	if asJSON {
		write = writeFindingsJSON
	}
	if err := write(cmd.OutOrStdout(), findings); err != nil {
		return err
	}
	for _, notice := range response.GetNotices() {
		cmd.PrintErrln("mld-agent:", notice)
	}
	failed := 0
	for _, f := range findings {
		if f.GetCause() != cause.Delivered.String() {
			failed++
		}
	}
	switch failed {
	case len(findings):
		return errors.New("the stream is not delivered")
	case 0:
		return nil
	default:
		return fmt.Errorf("the stream is not delivered in %d of %d cases", failed, len(findings))
	}
}

func writeFindingsJSON(out io.Writer, findings []*mldv1.Finding) error {
	type findingObject struct {
		Interface string `json:"interface"`
		Group     string `json:"group"`
		Source    string `json:"source"`
		problemObject
	}
	objects := make([]findingObject, len(findings))
	for n, f := range findings {
		objects[n] = findingObject{f.GetInterface(), f.GetGroup(), cmp.Or(f.GetSource(), "*"), problemObject{f.GetCause(), f.GetDetail(), f.GetCure()}}
	}
	return json.NewEncoder(out).Encode(map[string]any{"findings": objects})
}

func writeFindings(out io.Writer, findings []*mldv1.Finding) error {
	var text strings.Builder
	for n, f := range foldUnwanted(findings) {
		if n > 0 {
			text.WriteString("\n")
		}
		fmt.Fprintf(&text, "%s from %s to %s: %s\n",
			f.GetGroup(), cmp.Or(f.GetSource(), "any source"), cmp.Or(f.GetInterface(), "any interface"), f.GetCause())
		for _, step := range f.GetPassed() {
			writeStep(&text, "ok", step.GetName(), step.GetDetail())
		}
		if f.GetCause() == cause.Delivered.String() {
			writeStep(&text, "ok", f.GetStep(), f.GetDetail())
		} else {
			writeStep(&text, "FAIL", f.GetStep(), f.GetDetail())
		}
		if f.GetCure() != "" {
			writeStep(&text, "", "cure", f.GetCure())
		}
	}
	_, err := io.WriteString(out, text.String())
	return err
}

// foldUnwanted makes one finding of those that say that nobody listens, and differ only in their interface.
func foldUnwanted(findings []*mldv1.Finding) (folded []*mldv1.Finding) {
	type wording struct{ source, detail, cure string }
	wordingOf := func(f *mldv1.Finding) wording {
		onName := regexp.MustCompile(` on ` + regexp.QuoteMeta(f.GetInterface()) + `([ ,;]|$)`)
		const onAll = " on any of them$1"
		return wording{f.GetSource(), onName.ReplaceAllString(f.GetDetail(), onAll), onName.ReplaceAllString(f.GetCure(), onAll)}
	}
	names, places := map[wording][]string{}, map[wording]int{}
	for _, f := range findings {
		if f.GetCause() != cause.NoListener.String() {
			folded = append(folded, f)
			continue
		}
		w := wordingOf(f)
		if names[w] = append(names[w], f.GetInterface()); len(names[w]) == 1 {
			places[w], folded = len(folded), append(folded, f)
			continue
		}
		folded[places[w]] = &mldv1.Finding{
			Interface: fmt.Sprint(len(names[w]), " interfaces"), Group: f.GetGroup(), Source: w.source,
			Passed: []*mldv1.ExplainStep{{Name: explain.StepInterface, Detail: strings.Join(names[w], ", ") + " are up"}},
			Cause:  f.GetCause(), Step: f.GetStep(), Detail: w.detail, Cure: w.cure,
		}
	}
	return folded
}

// writeStep wraps a step's detail to 80 columns.
func writeStep(text *strings.Builder, mark, name, detail string) {
	const width = 80
	line := fmt.Sprintf("  %-4s  %-12s ", mark, name)
	indent := len(line)
	for word := range strings.FieldsSeq(detail) {
		if len(line) > indent && len(line)+1+len(word) > width {
			text.WriteString(line + "\n")
			line = strings.Repeat(" ", indent)
		}
		line += " " + word
	}
	text.WriteString(line + "\n")
}
