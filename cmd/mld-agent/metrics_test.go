package main

import (
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"github.com/mld-agent/mld-agent/integrations/frr"
	"github.com/mld-agent/mld-agent/internal/metrics"
)

func TestFeedMetrics(t *testing.T) {
	status := frr.Status{AgentConnected: true, Errors: 7, Forgotten: 8, Problems: []string{"a", "b"}, Interfaces: []frr.InterfaceStatus{
		{Name: "lan0", Operative: true, Memberships: 5, Counts: frr.Counts{Installed: 1, Pending: 2, Failed: 3, Deferred: 4}},
	}}
	registry := metrics.Endpoints{Collector: feedCollector(func() frr.Status { return status })}.Registry()
	response := httptest.NewRecorder()
	promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(response, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/metrics", nil))
	text := response.Body.String()
	for _, line := range []string{
		"mld_frr_in_sync 0", "mld_frr_agent_connected 1", "mld_frr_pim6d_connected 0", "mld_frr_problems 2",
		"mld_frr_errors_total 7", "mld_frr_forgotten_total 8",
		`mld_frr_memberships_wanted{interface="lan0"} 5`, `mld_frr_memberships_installed{interface="lan0"} 1`,
		`mld_frr_changes{interface="lan0",state="pending"} 2`, `mld_frr_changes{interface="lan0",state="failed"} 3`,
		`mld_frr_changes{interface="lan0",state="deferred"} 4`,
		`mld_frr_interface_operative{interface="lan0"} 1`, `mld_frr_interface_dr{interface="lan0"} 0`,
	} {
		if !strings.Contains(text, "\n"+line+"\n") {
			t.Errorf("the metrics lack %s", line)
		}
	}
	if problems, err := promlint.New(strings.NewReader(text)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("lint: %v, %v", problems, err)
	}
}

func TestManualListsEveryMetricWithItsLabels(t *testing.T) {
	manual, err := os.ReadFile("../../docs/operation.md")
	if err != nil {
		t.Fatal(err)
	}
	var documented, served []string
	for _, row := range regexp.MustCompile("(?m)^\\| `(mld_\\w+)` \\|([^|]*)\\|").FindAllStringSubmatch(string(manual), -1) {
		documented = append(documented, row[1]+" "+strings.NewReplacer("`", "", " ", "").Replace(row[2]))
	}
	descs := make(chan *prometheus.Desc)
	go func() {
		defer close(descs)
		metrics.Agent{}.Describe(descs)
		metrics.Endpoints{Collector: feedCollector(nil)}.Registry().Describe(descs)
	}()
	parts := regexp.MustCompile(`fqName: "(mld_\w+)".*constLabels: {(.*)}, variableLabels: {(.*)}}`)
	for desc := range descs {
		if part := parts.FindStringSubmatch(desc.String()); part != nil {
			served = append(served, part[1]+" "+regexp.MustCompile(`="[^"]*"`).ReplaceAllString(part[2], "")+part[3])
		}
	}
	slices.Sort(documented)
	slices.Sort(served)
	if diff := cmp.Diff(served, documented); diff != "" || len(served) == 0 {
		t.Errorf("the manual differs (-served +documented):\n%s", diff)
	}
}
