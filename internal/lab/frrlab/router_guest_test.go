//go:build guest

package frrlab_test

import (
	"strings"
	"testing"

	"github.com/mld-agent/mld-agent/integrations/frr/examples"
	"github.com/mld-agent/mld-agent/test/harness"
)

func TestRoutersMeetAndSurviveRestarts(t *testing.T) {
	near, far := harness.Connect(t, harness.End(harness.Namespace(t), "wan0", "fe80::1"), harness.End(harness.Namespace(t), "wan1", "fe80::2"))
	router := harness.StartFRR(t, near.Namespace, examples.LastHop)
	harness.StartFRR(t, far.Namespace, examples.RP)
	router.WaitNeighbor("wan0", "fe80::2")

	if _, err := router.Router.Run("show nonsense"); err == nil {
		t.Error("an unknown command succeeded")
	}
	router.Configure("interface lan0", "ipv6 pim drpriority 7")
	router.Run("write memory")
	router.Configure("interface lan0", "ipv6 pim drpriority 8")
	for _, stop := range []func(){router.StopPim6d, router.KillPim6d} {
		pid := router.Pid()
		stop()
		router.StartPim6d()
		if config := router.Run("show running-config"); router.Pid() == pid || !strings.Contains(config, "drpriority 7") {
			t.Errorf("process %d followed %d, want a new one with the saved config:\n%s", router.Pid(), pid, config)
		}
		router.WaitNeighbor("wan0", "fe80::2")
	}
}
