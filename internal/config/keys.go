package config

import (
	"fmt"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/router"
	"github.com/mld-agent/mld-agent/internal/router/discovery"
	"github.com/mld-agent/mld-agent/internal/router/policy"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// The keys at the top of a file.
const (
	sectionDefaults   = "defaults"
	sectionInterfaces = "interfaces"
	sectionUpstreams  = "upstreams"
	sectionForwarding = "forwarding"
	sectionAPI        = "api"
	sectionMetrics    = "metrics"
	sectionLog        = "log"
)

// fixedSections hold what cannot change while the agent runs.
var fixedSections = []string{sectionForwarding, sectionAPI, sectionMetrics, sectionLog}

// key is one setting. The file, the flags, the messages and the manual all go by it.
type key struct {
	form
	section, name, flag, help string
	// routerOnly is for a per-interface key that means nothing on an upstream.
	routerOnly bool

	read func(*report, value) func(*draft)
	show func(*draft) any
}

// newKey takes a name, a flag (which may be empty), and the field that the value goes to.
func newKey[V any](name, flag string, c codec[V], field func(*draft) *V, help string) *key {
	return &key{
		form: c.form, name: name, flag: flag, help: help,
		read: func(r *report, v value) func(*draft) {
			parsed := c.read(r, v)
			return func(d *draft) { *field(d) = parsed }
		},
		show: func(d *draft) any { return c.show(*field(d)) },
	}
}

const (
	maxCount = 255
	maxTable = 1 << 24
	// maxMRT6Table is the highest that the kernel's MRT6_TABLE option takes.
	maxMRT6Table = 99_999_999
)

var responseDelay = duration(time.Millisecond, mld.MaxResponseDelayV2)

// keys holds every key. Those of an interface have the names of RFC 8652, where it has them.
var keys = slices.Concat(
	section(sectionDefaults,
		newKey("version", "mld-version", number(mld.V1, mld.V2), func(d *draft) *mld.Version { return &d.Router.Version },
			"MLD version"),
		newKey("robustness-variable", "robustness", number(1, maxCount), func(d *draft) *int { return &d.Router.Timers.Robustness },
			"one more than the packet losses that MLD is to survive"),
		newKey("query-interval", "query-interval", duration(time.Second, mld.MaxQueryInterval), func(d *draft) *time.Duration { return &d.Router.Timers.QueryInterval },
			"time between general queries"),
		newKey("query-max-response-time", "query-response-interval", responseDelay, func(d *draft) *time.Duration { return &d.Router.Timers.QueryResponseInterval },
			"time that listeners have to answer a general query"),
		newKey("unsolicited-report-interval", "unsolicited-report-interval", orWord("auto", duration(time.Millisecond, time.Hour)), func(d *draft) *time.Duration { return &d.Host.UnsolicitedReportInterval },
			"longest time before the host side repeats a join or leave; auto is 1s, or 10s in MLDv1"),
		newKey("always-send-done", "always-send-done", boolean, func(d *draft) *bool { return &d.Host.AlwaysSendDone },
			"in MLDv1, send Done even if another host reported the group last"),
		newKey("require-router-alert", "", negated, func(d *draft) *bool { return &d.AllowNoRouterAlert },
			"drop MLD packets that lack the Router Alert option"),
		newKey("max-groups", "max-groups", number(1, maxTable), func(d *draft) *int { return &d.Router.MaxGroups },
			"limit on groups for each interface"),
		newKey("max-group-sources", "max-group-sources", number(1, 1<<14), func(d *draft) *int { return &d.Router.MaxSources },
			"limit on sources for each group"),
		newKey("max-packet-rate", "", orWord("none", number(1, 10_000_000)), func(d *draft) *int { return &d.MaxPacketRate },
			"limit on MLD packets a second"),
		newKey("ssm-range", "", groupPrefixes, func(d *draft) *selector.Prefixes { return &d.Router.SSMRange },
			"groups that can be joined only with a source"),
		newKey("static-group", "", staticJoins, func(d *draft) *[]staticJoin { return &d.static },
			"streams that are wanted without a listener"),
		newKey("allow", "", rules, func(d *draft) *[]policy.Rule { return &d.Router.Policy.Allow },
			"if there are any, the only streams permitted"),
		newKey("deny", "", rules, func(d *draft) *[]policy.Rule { return &d.Router.Policy.Deny },
			"streams that are forbidden, even if allowed"),
		newKey("scope-boundary", "", scope, func(d *draft) *int { return &d.Router.Policy.ScopeBoundary },
			"widest scope that must not cross the interface"),
	),
	routerOnly(
		newKey("last-member-query-interval", "last-listener-query-interval", responseDelay, func(d *draft) *time.Duration { return &d.Router.Timers.LastListenerQueryInterval },
			"time between the queries that follow a leave"),
		newKey("last-member-query-count", "last-listener-query-count", orWord("auto", number(1, maxCount)), func(d *draft) *int { return &d.Router.Timers.LastListenerQueryCount },
			"number of queries that follow a leave; auto is the robustness"),
		newKey("startup-query-interval", "startup-query-interval", orWord("auto", duration(time.Millisecond, mld.MaxQueryInterval)), func(d *draft) *time.Duration { return &d.Router.Timers.StartupQueryInterval },
			"time between the first general queries; auto is a quarter of the query interval"),
		newKey("startup-query-count", "startup-query-count", orWord("auto", number(1, maxCount)), func(d *draft) *int { return &d.Router.Timers.StartupQueryCount },
			"number of those first queries; auto is the robustness"),
		newKey("listening-interval", "listening-interval", choice([]string{"rfc3810", "rfc9777"}, false, true), func(d *draft) *bool { return &d.Router.Timers.RFC9777Interval },
			"whether a membership's lifetime has one response time, or two"),
		newKey("passive", "", boolean, func(d *draft) *bool { return &d.Router.Passive },
			"learn from reports, but never query"),
		newKey("ignore-v1", "", boolean, func(d *draft) *bool { return &d.Router.IgnoreV1 },
			"ignore MLDv1 listeners"),
		newKey("explicit-tracking", "", boolean, func(d *draft) *bool { return &d.Router.TrackListeners },
			"remember which host listens to what"),
		newKey("fast-leave", "", boolean, func(d *draft) *bool { return &d.fastLeave },
			"prune at once when the last tracked listener leaves; turns tracking on"),
		newKey("immediate-leave", "", boolean, func(d *draft) *bool { return &d.immediateLeave },
			"prune at once on any leave, for links with one host; overrides fast-leave"),
		newKey("max-listeners", "", number(1, maxTable), func(d *draft) *int { return &d.Router.MaxListeners },
			"limit on tracked listeners, summed over the groups"),
		newKey("forward-as-non-querier", "", optionalBoolean, func(d *draft) **bool { return &d.ForwardAsNonQuerier },
			"forward while another router is querier; auto is true, but false in a proxy"),
		newKey("router-discovery", "", boolean, func(d *draft) *bool { return &d.discovery },
			"tell snooping switches where the router is (RFC 4286)"),
		newKey("router-discovery-interval", "", duration(discovery.MinInterval, discovery.MaxInterval), func(d *draft) *time.Duration { return &d.discoveryInterval },
			"time between those advertisements"),
		newKey("ssm-map", "", ssmMappings, func(d *draft) *[]router.SSMMapping { return &d.Router.SSMMappings },
			"sources to join in place of an any-source join"),
	),
	section(sectionForwarding,
		newKey("mode", "forwarding", choice([]string{"kernel", "off"}, true, false), func(d *draft) *bool { return &d.Forwarding.Kernel },
			"kernel programs MRT6; off leaves that to a PIM daemon"),
		newKey("table", "mrt6-table", orWord("auto", number[uint32](1, maxMRT6Table)), func(d *draft) *uint32 { return &d.Forwarding.Table },
			"the kernel's multicast routing table; auto is its default one"),
		newKey("max-routes", "max-routes", number(1, maxTable), func(d *draft) *int { return &d.Forwarding.MaxRoutes },
			"limit on the kernel's forwarding entries"),
		newKey("route-idle-timeout", "route-idle-timeout", duration(time.Second, 24*time.Hour), func(d *draft) *time.Duration { return &d.Forwarding.IdleTimeout },
			"time that a forwarding entry outlives its last packet"),
		newKey("graceful-restart", "graceful-restart", boolean, func(d *draft) *bool { return &d.Forwarding.GracefulRestart },
			"keep forwarding while the agent restarts"),
		newKey("hold-time", "graceful-restart-hold-time", duration(100*time.Millisecond, 24*time.Hour), func(d *draft) *time.Duration { return &d.Forwarding.HoldTime },
			"time that forwarding then waits for an agent to return"),
	),
	section(sectionAPI,
		newKey("socket", "socket", socketPath, func(d *draft) *string { return &d.Socket },
			"the API's Unix socket"),
		newKey("socket-group", "socket-group", freeText("a group's name or number", "name"), func(d *draft) *string { return &d.API.SocketGroup },
			"group that may use the socket"),
		newKey("listen", "listen", listenAddress, func(d *draft) *string { return &d.API.Listen },
			"serve the API on TCP too"),
		newKey("tls-cert", "tls-cert", filePath, func(d *draft) *string { return &d.API.CertFile },
			"the agent's certificate, for TCP"),
		newKey("tls-key", "tls-key", filePath, func(d *draft) *string { return &d.API.KeyFile },
			"that certificate's private key"),
		newKey("tls-client-ca", "tls-client-ca", filePath, func(d *draft) *string { return &d.API.ClientCAFile },
			"authorities that sign the clients' certificates"),
		newKey("insecure-plaintext", "insecure-plaintext", boolean, func(d *draft) *bool { return &d.API.Plaintext },
			"serve TCP to anybody, without TLS"),
		newKey("tcp-write", "tcp-write", boolean, func(d *draft) *bool { return &d.API.TCPWrite },
			"let TCP clients join, clear and reload"),
		newKey("max-subscribers", "max-subscribers", number(1, 1<<16), func(d *draft) *int { return &d.Hub.Subscribers },
			"limit on subscribers to the event stream"),
	),
	section(sectionMetrics,
		newKey("listen", "metrics-listen", listenAddress, func(d *draft) *string { return &d.MetricsListen },
			"serve metrics and health checks over HTTP"),
	),
	section(sectionLog,
		newKey("level", "log-level", oneOf("debug", "info", "warn", "error"), func(d *draft) *string { return &d.Log.Level },
			"least level that is logged"),
		newKey("format", "log-format", oneOf("text", "json"), func(d *draft) *string { return &d.Log.Format },
			"format of the log"),
	),
)

func section(name string, list ...*key) []*key {
	for _, k := range list {
		k.section = name
	}
	return list
}

func routerOnly(list ...*key) []*key {
	for _, k := range list {
		k.routerOnly = true
	}
	return section(sectionDefaults, list...)
}

// keysOf returns the keys that a section, or one of its entries, may hold.
func keysOf(section string) (list []*key) {
	for _, k := range keys {
		inEntry := section == sectionInterfaces || section == sectionUpstreams && !k.routerOnly
		if k.section == section || k.section == sectionDefaults && inEntry {
			list = append(list, k)
		}
	}
	return list
}

func namesOf(list []*key) (names []string) {
	for _, k := range list {
		names = append(names, k.name)
	}
	return names
}

// path is the key's name, with its section unless it is one of an interface.
func (k *key) path() string {
	if k.section == sectionDefaults {
		return k.name
	}
	return k.section + "." + k.name
}

// home completes "it belongs".
func (k *key) home() string {
	if k.section == sectionDefaults {
		return fmt.Sprintf("in defaults or in an entry of interfaces, as %q", k.name)
	}
	return fmt.Sprintf("in %s, as %q", k.section, k.name)
}
