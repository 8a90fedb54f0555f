package metrics

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
	"go.uber.org/zap"

	"github.com/mld-agent/mld-agent/internal/engine/enginetest"
	"github.com/mld-agent/mld-agent/internal/engine/hub"
	"github.com/mld-agent/mld-agent/internal/linux/loop/looptest"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mroute"
	"github.com/mld-agent/mld-agent/internal/server"
)

func pass(context.Context) error { return nil }

type site struct {
	t       *testing.T
	address string
}

func serve(t *testing.T, collector prometheus.Collector, live, ready Check) site {
	t.Parallel()
	listener, err := Listen(t.Context(), "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	ended := make(chan error)
	endpoints := Endpoints{Collector: collector, Live: live, Ready: ready, Version: "v1.2.3", Log: zap.NewNop()}
	go func() { ended <- endpoints.Serve(t.Context(), listener) }()
	t.Cleanup(func() {
		if err := <-ended; err != nil {
			t.Error(err)
		}
	})
	return site{t, listener.Addr().String()}
}

// want requires a status, and a line that starts with each of lines.
func (s site) want(path string, status int, lines ...string) string {
	s.t.Helper()
	response, err := http.Get("http://" + s.address + path)
	if err != nil {
		s.t.Error(err)
		return ""
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != status {
		s.t.Errorf("%s: %s, %v: %s", path, response.Status, err, body)
	}
	for _, line := range lines {
		if !strings.Contains("\n"+string(body), "\n"+line) {
			s.t.Errorf("%s lacks %s", path, line)
		}
	}
	return string(body)
}

func agentOf(r *enginetest.Rig, loop hub.Loop) Agent {
	return Agent{
		Engine: r.Engine, Loop: loop, Hub: r.Hub,
		Reloads: func() (uint64, uint64) { return 3, 2 }, LinkResyncs: func() uint64 { return 4 },
		JoinStreams: func() (uint64, uint64) { return 5, 6 },
		API: func() map[string]server.Usage {
			return map[string]server.Usage{
				"unix": server.NewMeter().Usage(), "tcp": {Connections: 7, Calls: 8, Refused: map[string]uint64{"read_only": 9}},
			}
		},
	}
}

func TestAgentMetrics(t *testing.T) {
	r := enginetest.New()
	r.SetLink(enginetest.Link(1, "lan0"))
	r.SetLink(enginetest.Link(2, "lan\xfe"))
	r.SetLink(enginetest.Link(3, "lan\xff"))
	r.Wait(time.Second)
	r.Report(1, mld.IsInclude, enginetest.Group(1), enginetest.Source(1), enginetest.Source(2))
	r.Report(1, mld.IsExclude, enginetest.Source(1))
	r.Hear(1, enginetest.Source(1), mld.Message{Type: mld.ReportV1, Group: enginetest.Group(2)})
	s := serve(t, agentOf(r, r), pass, pass)
	few := s.want("/metrics", http.StatusOK,
		`mld_packets_received_total{interface="lan0",type="report_v2"} 2`,
		`mld_packets_sent_total{interface="lan0",type="query_v2"} 1`,
		`mld_packets_dropped_total{interface="lan0",reason="source_not_link_local"} 1`,
		`mld_packets_dropped_total{interface="lan0",reason="bad_checksum"} 0`,
		`mld_records_ignored_total{interface="lan0",reason="not_multicast"} 1`,
		`mld_groups{interface="lan0"} 1`, `mld_sources{interface="lan0"} 2`, `mld_groups{interface="lan%FF"} 0`,
		`mld_interface_state{interface="lan0",state="up"} 1`, `mld_interface_state{interface="lan0",state="down"} 0`,
		`mld_interface_state{interface="eth0",state="absent"} 1`,
		`mld_interface_querier{interface="lan0"} 1`, `mld_interface_querier{interface="eth0"} 0`,
		`mld_interface_learning{interface="lan0"} 1`, `mld_interface_version{interface="lan0"} 2`,
		`mld_config_reloads_total{result="success"} 3`, `mld_config_reloads_total{result="failure"} 2`,
		"mld_join_streams 5", "mld_join_streams_refused_total 6", `mld_api_connections{endpoint="tcp"} 7`, `mld_api_calls{endpoint="tcp"} 8`,
		`mld_api_refused_total{endpoint="tcp",reason="read_only"} 9`, `mld_api_refused_total{endpoint="unix",reason="call_limit"} 0`,
		"mld_link_resyncs_total 4", "mld_loop_responsive 1", "mld_build_info{", "go_goroutines ", "process_open_fds ")
	if problems, err := promlint.New(strings.NewReader(few)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("lint: %v, %v", problems, err)
	}

	r.Fill(1, 5000)
	many := s.want("/metrics", http.StatusOK, `mld_groups{interface="lan0"} 5000`)
	if before, after := strings.Count(few, "\nmld_"), strings.Count(many, "\nmld_"); before != after {
		t.Errorf("%d series grew to %d with the groups", before, after)
	}
}

func TestRouteAndSubscriberMetrics(t *testing.T) {
	serve(t, prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		putRoutes(out, &mroute.Statistics{Routes: 1, Limit: 2, Upcalls: 3, Refused: 4, Evicted: 5, Expired: 6, KernelErrors: 7})
		putSubscribers(out, hub.Statistics{Subscribers: 1, Resyncs: 2, Refused: 3, Backlog: 4, Lag: time.Second / 2})
	}), pass, pass).want("/metrics", http.StatusOK,
		"mld_routes 1", "mld_routes_limit 2", "mld_route_upcalls_total 3", "mld_routes_refused_total 4",
		"mld_routes_evicted_total 5", "mld_routes_expired_total 6", "mld_route_errors_total 7",
		"mld_subscribers 1", "mld_subscriber_resyncs_total 2", "mld_subscribers_refused_total 3",
		"mld_subscriber_max_backlog_events 4", "mld_subscriber_max_lag_seconds 0.5")
}

func TestStuckLoopFailsBothChecksButNotTheScrape(t *testing.T) {
	l := looptest.Start(t)
	s := serve(t, agentOf(enginetest.New(), l), l.Ping, pass)
	release := looptest.Block(t, l)
	var requests sync.WaitGroup
	for _, path := range []string{"/livez", "/readyz"} {
		requests.Go(func() { s.want(path, http.StatusServiceUnavailable, "the event loop does not answer") })
	}
	if strings.Contains(s.want("/metrics", http.StatusOK, "mld_loop_responsive 0", "mld_subscribers 0"), "mld_groups") {
		t.Error("the scrape has groups that it cannot have read")
	}
	requests.Wait()

	release()
	s.want("/livez", http.StatusOK, "ok")
	s.want("/readyz", http.StatusOK, "ok")
	s.want("/metrics", http.StatusOK, "mld_loop_responsive 1", `mld_groups{interface="eth0"} 0`)
}

func TestLiveButNotReady(t *testing.T) {
	s := serve(t, prometheus.NewRegistry(), pass, func(context.Context) error { return errors.New("starting") })
	s.want("/livez", http.StatusOK)
	s.want("/readyz", http.StatusServiceUnavailable, "starting")
	s.want("/", http.StatusNotFound)
}

func TestSilentClientIsDisconnected(t *testing.T) {
	conn, err := net.Dial("tcp", serve(t, prometheus.NewRegistry(), pass, pass).address)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	if err = conn.SetDeadline(time.Now().Add(time.Minute)); err == nil {
		_, err = io.ReadAll(conn)
	}
	if err != nil {
		t.Error(err)
	}
}
