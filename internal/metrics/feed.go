package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/mld-agent/mld-agent/integrations/frr"
)

var (
	feed families

	feedInSync    = feed.gauge("mld_frr_in_sync", "1 if pim6d has what the agent knows.")
	feedAgent     = feed.gauge("mld_frr_agent_connected", "1 if the feed has the agent's stream.")
	feedPim6d     = feed.gauge("mld_frr_pim6d_connected", "1 if pim6d answers.")
	feedProblems  = feed.gauge("mld_frr_problems", "Problems that the feed's status lists.")
	feedErrors    = feed.counter("mld_frr_errors_total", "Checks and edits of pim6d that ended in an error.")
	feedForgotten = feed.counter("mld_frr_forgotten_total", "Withdrawn lines dropped from the state file for lack of room.")

	feedWanted    = feed.gauge("mld_frr_memberships_wanted", "The (*,G) and (S,G) that are wanted.", "interface")
	feedInstalled = feed.gauge("mld_frr_memberships_installed", "Wanted memberships that are in effect in pim6d.", "interface")
	feedChanges   = feed.gauge("mld_frr_changes", "Changes that are not in effect in pim6d.", "interface", "state")
	feedOperative = feed.gauge("mld_frr_interface_operative", "1 if pim6d runs PIM on the interface.", "interface")
	feedDR        = feed.gauge("mld_frr_interface_dr", "1 if this router is the link's designated router.", "interface")
	feedLearning  = feed.gauge("mld_frr_interface_learning", "1 while removals wait for the agent to finish learning.", "interface")
)

// Feed collects the FRR feed's metrics from its status.
type Feed func() frr.Status

// Describe implements prometheus.Collector.
func (Feed) Describe(out chan<- *prometheus.Desc) { feed.describe(out) }

// Collect implements prometheus.Collector.
func (f Feed) Collect(out chan<- prometheus.Metric) {
	status := f()
	put(out, feedInSync, oneIf(status.InSync))
	put(out, feedAgent, oneIf(status.AgentConnected))
	put(out, feedPim6d, oneIf(status.Pim6dConnected))
	put(out, feedProblems, len(status.Problems))
	put(out, feedErrors, status.Errors)
	put(out, feedForgotten, status.Forgotten)
	for _, i := range status.Interfaces {
		name := interfaceLabel(i.Name)
		put(out, feedWanted, i.Memberships, name)
		put(out, feedInstalled, i.Installed, name)
		put(out, feedChanges, i.Pending, name, "pending")
		put(out, feedChanges, i.Failed, name, "failed")
		put(out, feedChanges, i.Deferred, name, "deferred")
		put(out, feedOperative, oneIf(i.Operative), name)
		put(out, feedDR, oneIf(i.DR), name)
		put(out, feedLearning, oneIf(i.Learning), name)
	}
}
