package metrics

import (
	"regexp"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/mld-agent/mld-agent/internal/lab/baseline"
)

// The registry is asked to describe itself, because a scrape has the route metrics only where the kernel forwards.
func TestBaselineAgentMetrics(t *testing.T) {
	descs := make(chan *prometheus.Desc)
	go func() {
		defer close(descs)
		Endpoints{Collector: Agent{}}.Registry().Describe(descs)
	}()
	parts := regexp.MustCompile(`fqName: "(mld_\w+)".*constLabels: {(.*)}, variableLabels: {(.*)}}`)
	labelValue, labelName := regexp.MustCompile(`="[^"]*"`), regexp.MustCompile(`\w+`)
	var names []string
	for desc := range descs {
		if part := parts.FindStringSubmatch(desc.String()); part != nil {
			labels := labelValue.ReplaceAllString(part[2], "") + "," + part[3]
			names = append(names, baseline.Metric(part[1], labelName.FindAllString(labels, -1))...)
		}
	}
	baseline.Check(t, "metrics-agent.txt", names)
}
