package main

import (
	"context"
	"encoding/json"
	"io"
	"maps"
	"slices"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
)

func showStatistics(ctx context.Context, r showRequest) error {
	stats, err := r.api.GetStatistics(ctx, &mldv1.GetStatisticsRequest{Interfaces: r.interfaces})
	if err != nil {
		return err
	}
	if len(stats.GetInterfaces()) == 0 {
		defer r.explainEmpty()
	}
	if r.json {
		return json.NewEncoder(r.out).Encode(statisticsObject(stats))
	}
	return printStatisticsTables(r.out, stats)
}

// namedValue is one figure, under the name that the table and JSON share.
type namedValue struct {
	name  string
	value any
}

func agentFigures(a *mldv1.AgentStatistics, uptime namedValue) []namedValue {
	return []namedValue{
		{"instance_id", a.GetInstanceId()},
		{"version", a.GetVersion()},
		uptime,
		{"subscribers", a.GetSubscribers()},
		{"subscriber_resyncs", a.GetSubscriberResyncs()},
		{"subscribers_refused", a.GetSubscribersRefused()},
		{"link_resyncs", a.GetLinkResyncs()},
		{"join_streams", a.GetJoinStreams()},
		{"join_streams_refused", a.GetJoinStreamsRefused()},
		{"state_memory_bytes", a.GetStateMemoryBytes()},
		{"state_memory_limit_bytes", a.GetStateMemoryLimitBytes()},
	}
}

func forwardingFigures(f *mldv1.ForwardingStatistics) []namedValue {
	return []namedValue{
		{"enabled", f.GetEnabled()},
		{"routes", f.GetRoutes()},
		{"route_limit", f.GetRouteLimit()},
		{"upcalls", f.GetUpcalls()},
		{"routes_refused", f.GetRoutesRefused()},
		{"routes_evicted", f.GetRoutesEvicted()},
		{"routes_expired", f.GetRoutesExpired()},
		{"kernel_errors", f.GetKernelErrors()},
	}
}

func endpointFigures(e *mldv1.EndpointStatistics) []namedValue {
	figures := []namedValue{{"connections", e.GetConnections()}, {"calls", e.GetCalls()}}
	for _, reason := range slices.Sorted(maps.Keys(e.GetRefused())) {
		figures = append(figures, namedValue{"refused_" + reason, e.GetRefused()[reason]})
	}
	return figures
}

type counterFamily struct {
	name   string
	counts map[string]uint64
}

func counterFamilies(i *mldv1.InterfaceStatistics) []counterFamily {
	return []counterFamily{
		{"received", i.GetReceived()},
		{"sent", i.GetSent()},
		{"dropped", i.GetDropped()},
		{"ignored", i.GetIgnored()},
	}
}

func printStatisticsTables(out io.Writer, stats *mldv1.GetStatisticsResponse) error {
	table := newTextTable(out)
	section := func(title string, figures []namedValue) {
		table.row(title)
		for _, figure := range figures {
			table.row("  "+figure.name, figure.value)
		}
		table.row()
	}
	section("AGENT", agentFigures(stats.GetAgent(), namedValue{"uptime", durationCell(stats.GetAgent().GetUptime())}))
	section("FORWARDING", forwardingFigures(stats.GetForwarding()))
	for _, endpoint := range stats.GetEndpoints() {
		section("API ("+endpoint.GetName()+")", endpointFigures(endpoint))
	}

	table.row("INTERFACE", "COUNTER", "KIND", "COUNT")
	for _, i := range stats.GetInterfaces() {
		for _, family := range counterFamilies(i) {
			for _, kind := range slices.Sorted(maps.Keys(family.counts)) {
				table.row(i.GetName(), family.name, kind, family.counts[kind])
			}
		}
		table.row(i.GetName(), "send_errors", "", i.GetSendErrors())
		table.row(i.GetName(), "kernel_drops", "", i.GetKernelDrops())
		table.row(i.GetName(), "state_memory", "bytes", i.GetStateMemoryBytes())
		if host := i.GetHeaviestHost(); host != nil {
			table.row(i.GetName(), "heaviest_groups", host.GetAddress(), host.GetGroups())
			table.row(i.GetName(), "heaviest_sources", host.GetAddress(), host.GetSources())
		}
	}
	return table.flush()
}

func statisticsObject(stats *mldv1.GetStatisticsResponse) map[string]any {
	byName := func(figures []namedValue) map[string]any {
		object := map[string]any{}
		for _, figure := range figures {
			object[figure.name] = figure.value
		}
		return object
	}
	interfaces := []any{}
	for _, i := range stats.GetInterfaces() {
		object := map[string]any{"name": i.GetName(), "send_errors": i.GetSendErrors(), "kernel_drops": i.GetKernelDrops()}
		object["state_memory_bytes"], object["heaviest_host"] = i.GetStateMemoryBytes(), nil
		if host := i.GetHeaviestHost(); host != nil {
			object["heaviest_host"] = map[string]any{"address": host.GetAddress(), "groups": host.GetGroups(), "sources": host.GetSources()}
		}
		for _, family := range counterFamilies(i) {
			counts := map[string]uint64{} // Empty rather than null.
			maps.Copy(counts, family.counts)
			object[family.name] = counts
		}
		interfaces = append(interfaces, object)
	}
	api := map[string]any{}
	for _, endpoint := range stats.GetEndpoints() {
		api[endpoint.GetName()] = byName(endpointFigures(endpoint))
	}
	uptime := namedValue{"uptime_seconds", jsonSeconds(stats.GetAgent().GetUptime())}
	return map[string]any{
		"agent":      byName(agentFigures(stats.GetAgent(), uptime)),
		"api":        api,
		"forwarding": byName(forwardingFigures(stats.GetForwarding())),
		"interfaces": interfaces,
	}
}
