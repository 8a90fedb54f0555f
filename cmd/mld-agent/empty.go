package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/agnivade/levenshtein"
	"github.com/spf13/cobra"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/selector"
)

const (
	// maxNamed is the most interfaces or reasons that an explanation lists.
	maxNamed = 8
	// explainPatience keeps an explanation from holding up a command that has its answer.
	explainPatience = 2 * time.Second
)

// emptyReasons says why a command may have found nothing on the selected interfaces.
type emptyReasons func(ctx context.Context, api mldv1.MldServiceClient, selected []*mldv1.Interface) []string

// explainEmpty says on standard error why an answer is empty. The answer stands
// without it, so a call that fails here changes neither the output nor the exit status.
func explainEmpty(cmd *cobra.Command, api mldv1.MldServiceClient, s selection, why emptyReasons) {
	ctx, cancel := context.WithTimeout(cmd.Context(), explainPatience)
	defer cancel()
	all, err := listInterfaces(ctx, api)
	if err != nil {
		return
	}
	reasons := unmatchedInterfaces(s.interfaces, all)
	selected := slices.DeleteFunc(all, func(i *mldv1.Interface) bool { return !s.interfaces.selects(i.GetStatus().GetName()) })
	if why != nil && len(selected) > 0 {
		reasons = append(reasons, why(ctx, api, selected)...)
	}
	for _, reason := range firstFew(reasons) {
		cmd.PrintErrln("mld-agent:", reason)
	}
}

func listInterfaces(ctx context.Context, api mldv1.MldServiceClient) ([]*mldv1.Interface, error) {
	stream, err := api.ListInterfaces(ctx, &mldv1.ListInterfacesRequest{})
	if err != nil {
		return nil, err
	}
	var interfaces []*mldv1.Interface
	for item, err := range streamItems(stream, (*mldv1.ListInterfacesResponse).GetInterfaces) {
		if err != nil {
			return nil, err
		}
		interfaces = append(interfaces, item)
	}
	return interfaces, nil
}

func interfaceNames(interfaces []*mldv1.Interface) []string {
	names := make([]string, len(interfaces))
	for n, i := range interfaces {
		names[n] = i.GetStatus().GetName()
	}
	return names
}

// unmatchedInterfaces has a sentence for each name or glob that matches none of the agent's interfaces.
func unmatchedInterfaces(patterns []string, all []*mldv1.Interface) (reasons []string) {
	names := interfaceNames(all)
	if len(names) == 0 {
		return []string{"the agent has no interface yet: none matches its configuration"}
	}
	for _, pattern := range patterns {
		if slices.ContainsFunc(names, selector.Pattern(pattern).Matches) {
			continue
		}
		distance := func(name string) int {
			return levenshtein.ComputeDistance(strings.ToLower(pattern), strings.ToLower(name))
		}
		hint := "it has " + strings.Join(firstFew(names), ", ")
		if near := slices.MinFunc(names, func(a, b string) int { return distance(a) - distance(b) }); distance(near) <= 2 {
			hint = fmt.Sprintf("did you mean %q?", near)
		}
		if pattern == "json" || pattern == "detail" { // Other routers take these as plain words.
			hint = "did you mean --" + pattern + "?"
		}
		reasons = append(reasons, fmt.Sprintf("the agent has no interface %q; %s", pattern, hint))
	}
	return reasons
}

func firstFew(texts []string) []string {
	if len(texts) <= maxNamed {
		return texts
	}
	return append(texts[:maxNamed:maxNamed], fmt.Sprintf("and %d more", len(texts)-maxNamed))
}

func whyNoGroups(_ context.Context, _ mldv1.MldServiceClient, selected []*mldv1.Interface) (reasons []string) {
	for _, i := range selected {
		switch s := i.GetStatus(); {
		case s.GetState() != mldv1.InterfaceStatus_STATE_UP:
			reasons = append(reasons, stateText(s))
		case s.GetUpstream():
			reasons = append(reasons, s.GetName()+" is an upstream, where no listeners are learned; see 'show joins'")
		case s.GetLearning():
			reasons = append(reasons, s.GetName()+" is still learning: its hosts may not have answered yet")
		}
	}
	return reasons
}

func stateText(s *mldv1.InterfaceStatus) string {
	text := fmt.Sprintf("%s is %v", s.GetName(), client.State(s.GetState()))
	if s.GetDetail() != "" {
		text += ": " + s.GetDetail()
	}
	return text
}

func whyNoListeners(ctx context.Context, api mldv1.MldServiceClient, selected []*mldv1.Interface) []string {
	reasons := whyNoGroups(ctx, api, selected)
	if names, err := untrackedInterfaces(ctx, api, selected); err == nil && len(names) > 0 {
		off := "tracking is off on " + strings.Join(firstFew(names), ", ") + "; set explicit-tracking: true, or see 'show groups'"
		reasons = slices.Insert(reasons, 0, off)
	}
	return reasons
}

func whyNoJoins(_ context.Context, _ mldv1.MldServiceClient, selected []*mldv1.Interface) []string {
	if !slices.ContainsFunc(selected, func(i *mldv1.Interface) bool { return i.GetStatus().GetUpstream() }) {
		return []string{"the agent joins only on an upstream or for 'mld-agent join'; 'show groups' lists what hosts have joined"}
	}
	return whichAreNotUp(selected)
}

func whichAreNotUp(selected []*mldv1.Interface) (reasons []string) {
	for _, i := range selected {
		if i.GetStatus().GetState() != mldv1.InterfaceStatus_STATE_UP {
			reasons = append(reasons, stateText(i.GetStatus()))
		}
	}
	return reasons
}

func whyNoHistory(_ context.Context, _ mldv1.MldServiceClient, selected []*mldv1.Interface) []string {
	return append(whichAreNotUp(selected), "no such event is among the latest that the agent has kept since it started")
}

func whyNoRoutes(ctx context.Context, api mldv1.MldServiceClient, selected []*mldv1.Interface) []string {
	switch stats, err := api.GetStatistics(ctx, &mldv1.GetStatisticsRequest{}); {
	case err != nil:
		return nil
	case !stats.GetForwarding().GetEnabled():
		return []string{"forwarding is off, so the agent makes no routes; 'ip -6 mroute' shows those of a PIM daemon"}
	default:
		return append(whichAreNotUp(selected), "no route matches; one is made when the first packet of a stream arrives")
	}
}
