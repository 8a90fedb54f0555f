//go:build netns

package networks_test

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/test/harness"
)

var olderQuery = mld.Message{Type: mld.QueryV1, MaxResponseDelay: 100 * time.Millisecond}

// wantRefusalBlames has a host that has fallen back to MLDv1 join a channel, and requires that the
// log's line about it names one of the culprits.
func wantRefusalBlames(t *testing.T, agent *harness.Agent, host *netlab.Interface, culprits ...string) {
	t.Helper()
	harness.JoinSources(t, host, ssmGroup, source)
	agent.WaitLog(ssmGroup)
	line := logLines(agent, func(line string) bool { return strings.Contains(line, ssmGroup) })[0]
	rest := strings.ReplaceAll(line, hostAddress, "") // The others' addresses are prefixes of the host's.
	if !slices.ContainsFunc(culprits, func(culprit string) bool { return strings.Contains(rest, culprit) }) {
		t.Errorf("the log names none of %q: %s", culprits, line)
	}
}

func TestOwnBridgeThatQueriesInMLDv1IsBlamed(t *testing.T) {
	t.Parallel()
	bridge := snoopingBridge(t, harness.Namespace(t), "lan0")
	host := harness.Host(t, bridge, hostAddress)
	wire := harness.TapMLD(t, host)
	harness.Check(t, bridge.WaitRunning())
	harness.AddAddress(t, bridge.Interface, agentAddress+"/64")
	run(t, bridge.Namespace, "ip link set lan0 type bridge mcast_mld_version 1 mcast_querier 1")
	wire.Wait(1, func(h harness.Heard) bool { return h.Type == mld.QueryV1 && h.Source.String() == agentAddress })

	agent := start(t, bridge.Namespace, noForwarding, "--interface=lan0")
	wantRefusalBlames(t, agent, host, "bridge", agentAddress)
	waitProblem(t, agent, "lan0", problem{detail: "MLDv1", cure: "mcast_mld_version"})

	run(t, bridge.Namespace, "ip link set lan0 type bridge mcast_mld_version 2")
	agent.WaitInterface("lan0", "rid of the advice that was taken", func(i *mldv1.Interface) bool {
		return !slices.ContainsFunc(i.GetProblems(), problem{cure: "mcast_mld_version"}.matches)
	})
}

func TestOtherMLDv1QuerierIsBlamed(t *testing.T) {
	t.Parallel()
	// Hosts fall back whether or not that querier wins the election.
	for _, querier := range []string{"fe80::5", "fe80::50"} {
		t.Run(querier, func(t *testing.T) {
			t.Parallel()
			lan := harness.LAN(t)
			host := harness.Host(t, lan, hostAddress)
			agent := startRouter(t, lan, agentAddress)
			keepSending(t, harness.Host(t, lan, querier), olderQuery.Packet(netip.MustParseAddr(querier)))
			if got := waitProblem(t, agent, "lan0", problem{detail: "MLDv1"}); !strings.Contains(got.GetDetail(), querier) {
				t.Errorf("the problem does not name %s", querier)
			}
			wantRefusalBlames(t, agent, host, querier)
		})
	}
}

// upstreamRig is a proxy with one listener, and a tap at its provider.
type upstreamRig struct {
	*harness.Agent
	ns       *netlab.Namespace
	config   *harness.ConfigFile
	provider *netlab.Interface
	wire     *harness.MLDTap
}

func proxyConfig(upstreamKeys string) string {
	return "interfaces: [lan0]\nupstreams: [{name: wan0, " + upstreamKeys + "}]"
}

func newUpstreamRig(t *testing.T, upstreamKeys string) *upstreamRig {
	t.Helper()
	r := &upstreamRig{ns: harness.Namespace(t), config: harness.WriteConfig(t, proxyConfig(upstreamKeys))}
	_, r.provider = cable(t, r.ns, "wan0")
	_, host := cable(t, r.ns, "lan0")
	r.wire = harness.TapMLD(t, r.provider)
	r.Agent = start(t, r.ns, noForwarding, r.config.Flag(), "--metrics-listen="+harness.MetricsAddress)
	harness.Join(t, host, group)
	r.Subscribe(client.WatchOptions{}).WaitView(joined("lan0"))
	return r
}

func TestUpstreamShowsItsQuerier(t *testing.T) {
	t.Parallel()
	const querier = "fe80::5"
	r := newUpstreamRig(t, "")
	if got := r.Interfaces("wan0")[0]; got.GetStatus().GetQuerier() != "" || got.GetSinceLastQuery() != nil || got.GetQuerierVersion() != 0 {
		t.Errorf("before any query the upstream is %v", got)
	}

	r.wire.Send(querier, mld.Message{Type: mld.QueryV2, MaxResponseDelay: 3 * time.Second, Robustness: 5, QueryInterval: 20 * time.Second})
	got := r.WaitQuerier("wan0", querier)
	if got.GetQuerierVersion() != 2 || got.GetRobustness() != 5 || got.GetQueryInterval().AsDuration() != 20*time.Second ||
		got.GetQueryResponseInterval().AsDuration() != 3*time.Second || got.GetSinceLastQuery() == nil || len(got.GetProblems()) > 0 {
		t.Errorf("the upstream is %v", got)
	}
	if table := r.CLI("show", "interfaces"); !strings.Contains(table, querier) {
		t.Errorf("the table lacks the querier:\n%s", table)
	}
	_, metrics := harness.Get(t, r.ns, "/metrics")
	if !slices.ContainsFunc(strings.Split(metrics, "\n"), func(line string) bool {
		return strings.HasPrefix(line, "mld_upstream_querier_info{") && strings.Contains(line, `"wan0"`) && strings.Contains(line, querier)
	}) {
		t.Errorf("no metric names the querier:\n%s", metrics)
	}
	harness.Eventually(t, "the query's age to grow", func() bool {
		return harness.Metric(t, r.ns, `mld_upstream_last_query_age_seconds{interface="wan0"}`) >= 1
	})

	r.wire.Send(querier, olderQuery)
	r.WaitInterface("wan0", "queried in MLDv1", func(i *mldv1.Interface) bool { return i.GetQuerierVersion() == 1 })
}

// withoutRouterAlert removes the Hop-by-Hop header, which the checksum does not cover.
func withoutRouterAlert(packet []byte) []byte {
	const header, hopByHop = 40, 8
	bare := slices.Concat(packet[:header], packet[header+hopByHop:])
	binary.BigEndian.PutUint16(bare[4:], uint16(len(bare)-header))
	bare[6] = packet[header]
	return bare
}

func TestUpstreamNamesTheKeyThatAcceptsItsQueries(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		query []byte
		cure  string
	}{
		"unspecified source": {queryFrom("::"), "require-link-local-querier: false"},
		"global source":      {queryFrom("2001:db8::1"), "require-link-local-querier: false"},
		"no Router Alert":    {withoutRouterAlert(queryFrom(lowAddress)), "require-router-alert: false"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newUpstreamRig(t, "")
			keepSending(t, r.provider, c.query)
			waitProblem(t, r.Agent, "wan0", problem{cause: "not_arriving", cure: c.cure})
			if answers := r.wire.Heard(record(mld.IsExclude, group)); len(answers) > 0 {
				t.Error("a refused query was answered")
			}

			r.config.Reload(r.Agent, proxyConfig(c.cure))
			r.wire.Wait(1, record(mld.IsExclude, group))
			r.WaitInterface("wan0", "queried", func(i *mldv1.Interface) bool { return i.GetSinceLastQuery() != nil })
			waitNoProblem(t, r.Agent, "wan0")
		})
	}
}

func TestUpstreamSaysThatNobodyQueries(t *testing.T) {
	t.Parallel()
	silence := problem{cause: "not_arriving", cure: "join-repeat-interval"}
	t.Run("never", func(t *testing.T) {
		t.Parallel()
		r := newUpstreamRig(t, "query-interval: 1s")
		waitProblem(t, r.Agent, "wan0", silence)
		keepSending(t, r.provider, queryFrom(lowAddress))
		waitNoProblem(t, r.Agent, "wan0")
	})
	t.Run("no longer", func(t *testing.T) {
		t.Parallel()
		r := newUpstreamRig(t, "")
		r.wire.Send(lowAddress, briskQuery)
		waitProblem(t, r.Agent, "wan0", silence)
	})
}

func TestJoinsAreRepeatedWhileNobodyQueries(t *testing.T) {
	t.Parallel()
	r := newUpstreamRig(t, "join-repeat-interval: 1s")
	// The join itself accounts for two reports.
	r.wire.Wait(5, func(h harness.Heard) bool { return record(mld.ToExclude, group)(h) || record(mld.IsExclude, group)(h) })
}
