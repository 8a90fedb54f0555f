package metrics

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/engine"
	"github.com/mld-agent/mld-agent/internal/engine/hub"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/mroute"
	"github.com/mld-agent/mld-agent/internal/server"
)

// Dashboards and alerts depend on these names and labels: add, but never rename.
var (
	agent families

	packetsReceived = agent.counter("mld_packets_received_total", "Packets that passed the receive checks.", "interface", "type")
	packetsSent     = agent.counter("mld_packets_sent_total", "Packets sent.", "interface", "type")
	packetsDropped  = agent.counter("mld_packets_dropped_total", "Packets that failed a receive check.", "interface", "reason")
	recordsIgnored  = agent.counter("mld_records_ignored_total", "Records of valid packets that were not applied in full.", "interface", "reason")
	socketDrops     = agent.counter("mld_socket_drops_total", "Packets that the kernel dropped because the socket's queue was full.", "interface")
	sendErrors      = agent.counter("mld_send_errors_total", "Packets that could not be sent.", "interface")

	groups    = agent.gauge("mld_groups", "Groups that have listeners.", "interface")
	sources   = agent.gauge("mld_sources", "Source records, over all groups.", "interface")
	listeners = agent.gauge("mld_tracked_listeners", "Listeners that explicit tracking holds, over all groups.", "interface")
	joins     = agent.gauge("mld_joins", "Groups that the host side reports.", "interface")

	interfaceState      = agent.gauge("mld_interface_state", "1 for the state that the interface is in, and 0 for the others.", "interface", "state")
	interfaceVersion    = agent.gauge("mld_interface_version", "The MLD version in use.", "interface")
	interfaceUpstream   = agent.gauge("mld_interface_upstream", "1 on an upstream of a proxy.", "interface")
	interfaceQuerier    = agent.gauge("mld_interface_querier", "1 if this router is the link's querier.", "interface")
	interfaceLearning   = agent.gauge("mld_interface_learning", "1 until the start-up queries have had their response time.", "interface")
	interfaceForwarding = agent.gauge("mld_interface_forwarding", "1 if the interface is in the kernel's multicast routing table.", "interface")

	routes        = agent.gauge("mld_routes", "Forwarding entries, drop entries included.")
	routesLimit   = agent.gauge("mld_routes_limit", "The limit on forwarding entries.")
	routeUpcalls  = agent.counter("mld_route_upcalls_total", "Requests from the kernel for an entry.")
	routesRefused = agent.counter("mld_routes_refused_total", "Requests that got no entry because of the limit.")
	routesEvicted = agent.counter("mld_routes_evicted_total", "Drop entries that made room for a wanted stream.")
	routesExpired = agent.counter("mld_routes_expired_total", "Entries removed for lack of packets.")
	routeErrors   = agent.counter("mld_route_errors_total", "Forwarding requests to the kernel that failed.")

	subscribers        = agent.gauge("mld_subscribers", "Open watch streams.")
	subscribersRefused = agent.counter("mld_subscribers_refused_total", "Watch streams refused because of the limit.")
	subscriberResyncs  = agent.counter("mld_subscriber_resyncs_total", "Times that a subscriber fell so far behind that it needed a new snapshot.")
	subscriberBacklog  = agent.gauge("mld_subscriber_max_backlog_events", "The longest queue of any subscriber.")
	subscriberLag      = agent.gauge("mld_subscriber_max_lag_seconds", "The age of the oldest change that some subscriber has yet to be sent.")

	apiConnections     = agent.gauge("mld_api_connections", "Open connections to the API.", "endpoint")
	apiCalls           = agent.gauge("mld_api_calls", "API calls in progress, streams included.", "endpoint")
	apiRefused         = agent.counter("mld_api_refused_total", "Connections and calls that an endpoint of the API turned away.", "endpoint", "reason")
	joinStreams        = agent.gauge("mld_join_streams", "Open Join streams.")
	joinStreamsRefused = agent.counter("mld_join_streams_refused_total", "Join streams refused because of the limit on their total.")

	reloads        = agent.counter("mld_config_reloads_total", "Reloads of the configuration.", "result")
	linkResyncs    = agent.counter("mld_link_resyncs_total", "Times that all links were read again after lost netlink notices.")
	loopResponsive = agent.gauge("mld_loop_responsive", "1 if the event loop answered this scrape in time.")
	loopDelay      = agent.gauge("mld_loop_delay_seconds", "How long this scrape waited for the event loop.")
)

// Agent collects an agent's metrics. It costs nothing between scrapes.
type Agent struct {
	Engine      *engine.Engine
	Owner       hub.Owner
	Hub         *hub.Hub
	Reloads     func() (succeeded, failed uint64)
	LinkResyncs func() uint64
	API         func() map[string]server.Usage // by endpoint
	JoinStreams func() (open, refused uint64)
}

// Describe implements prometheus.Collector.
func (Agent) Describe(out chan<- *prometheus.Desc) { agent.describe(out) }

// Collect implements prometheus.Collector. If the loop is stuck it says so, and
// leaves out what the engine holds.
func (a Agent) Collect(out chan<- prometheus.Metric) {
	start := time.Now()
	state, err := a.readEngine()
	put(out, loopDelay, time.Since(start).Seconds())
	put(out, loopResponsive, oneIf(err == nil))
	for i := range state.interfaces {
		putInterface(out, &state.interfaces[i])
	}
	if state.routes != nil {
		putRoutes(out, state.routes)
	}
	putSubscribers(out, a.Hub.Statistics())
	a.putAPI(out)
	succeeded, failed := a.Reloads()
	put(out, reloads, succeeded, "success")
	put(out, reloads, failed, "failure")
	put(out, linkResyncs, a.LinkResyncs())
}

func (a Agent) putAPI(out scrape) {
	for endpoint, usage := range a.API() {
		put(out, apiConnections, usage.Connections, endpoint)
		put(out, apiCalls, usage.Calls, endpoint)
		for reason, count := range usage.Refused {
			put(out, apiRefused, count, endpoint, reason)
		}
	}
	open, refused := a.JoinStreams()
	put(out, joinStreams, open)
	put(out, joinStreamsRefused, refused)
}

type engineState struct {
	interfaces []engine.Interface
	routes     *mroute.Statistics // nil if forwarding is off
}

func (a Agent) readEngine() (engineState, error) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	var state engineState
	if err := a.Owner.Do(ctx, func(deadline.Time) {
		state.interfaces = a.Engine.Interfaces(nil)
		if table := a.Engine.Routes(); table != nil {
			state.routes = new(table.Statistics())
		}
	}); err != nil {
		return engineState{}, err
	}
	return state, nil
}

func putInterface(out scrape, i *engine.Interface) {
	name := interfaceLabel(i.Name)
	for state := range notify.Removed {
		put(out, interfaceState, oneIf(i.State == state), name, state.String())
	}
	put(out, interfaceVersion, uint8(i.Version), name)
	put(out, interfaceUpstream, oneIf(i.Upstream), name)
	put(out, interfaceQuerier, oneIf(i.IsQuerier), name)
	put(out, interfaceLearning, oneIf(i.Learning), name)
	put(out, interfaceForwarding, oneIf(i.Forwarding), name)
	put(out, groups, i.Groups, name)
	put(out, sources, i.Sources, name)
	put(out, listeners, i.Listeners, name)
	put(out, joins, i.Joins, name)
	putCounters(out, name, &i.Counters)
}

// putCounters includes the zeros, without which rate() would miss a first event.
func putCounters(out scrape, name string, counters *engine.Counters) {
	for kind := range mld.TypeCount {
		put(out, packetsReceived, counters.Received[kind], name, kind.String())
		put(out, packetsSent, counters.Sent[kind], name, kind.String())
	}
	for reason := discard.None + 1; reason < discard.Count; reason++ {
		discarded := packetsDropped
		if reason.IsRecord() {
			discarded = recordsIgnored
		}
		put(out, discarded, counters.Discarded[reason], name, reason.String())
	}
	put(out, socketDrops, counters.KernelDrops, name)
	put(out, sendErrors, counters.SendErrors, name)
}

func putRoutes(out scrape, table *mroute.Statistics) {
	put(out, routes, table.Routes)
	put(out, routesLimit, table.Limit)
	put(out, routeUpcalls, table.Upcalls)
	put(out, routesRefused, table.Refused)
	put(out, routesEvicted, table.Evicted)
	put(out, routesExpired, table.Expired)
	put(out, routeErrors, table.KernelErrors)
}

func putSubscribers(out scrape, streams hub.Statistics) {
	put(out, subscribers, streams.Subscribers)
	put(out, subscribersRefused, streams.Refused)
	put(out, subscriberResyncs, streams.Resyncs)
	put(out, subscriberBacklog, streams.Backlog)
	put(out, subscriberLag, streams.Lag.Seconds())
}
