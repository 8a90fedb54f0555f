//go:build netns

package daemon_test

import (
	"testing"

	"github.com/mld-agent/mld-agent/test/harness"
)

func TestRefusedCallShowsInTheMetrics(t *testing.T) {
	const address, denied = "[::1]:7447", `mld_api_refused_total{endpoint="tcp",reason="read_only"}`
	ns := harness.Namespace(t)
	harness.StartAgent(t, ns, "--interface=lan0", "--forwarding=off",
		"--listen", address, "--insecure-plaintext", "--metrics-listen", harness.MetricsAddress)
	before := harness.Metric(t, ns, denied)
	reload := harness.Start(t, ns, harness.Binary(t), "reload", "--insecure-plaintext", "--address", address)
	harness.WantFailure(t, reload, 1, "read-only")
	if after := harness.Metric(t, ns, denied); before != 0 || after != 1 {
		t.Errorf("one denied call took the counter from %v to %v", before, after)
	}
}

func TestGracefulRestartWithoutForwardingIsWarnedOf(t *testing.T) {
	harness.StartAgent(t, harness.Namespace(t), "--interface=lan0", "--forwarding=off", "--graceful-restart").WaitLog("has no effect")
}
