package config_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/proxy"
	"github.com/mld-agent/mld-agent/internal/selector"
)

func TestValidateNamesTheSettingAndItsRange(t *testing.T) {
	for want, spoil := range map[string]func(*config.Config){
		"<nil>":              func(*config.Config) {},
		"no interface given": func(c *config.Config) { c.Interfaces = nil },
		"--mld-version is 3, but must be from 1 to 2": func(c *config.Config) { c.Router.Version = 3 },
		"--robustness is 0":                           func(c *config.Config) { c.Router.Timers.Robustness = 0 },
		"--max-groups is 0":                           func(c *config.Config) { c.Router.MaxGroups = 0 },
		"--max-routes is -1":                          func(c *config.Config) { c.Forwarding.MaxRoutes = -1 },
		"must be shorter than --query-interval":       func(c *config.Config) { c.Router.Timers.QueryInterval = 10 * time.Second },
		"--unsolicited-report-interval is -1s":        func(c *config.Config) { c.Host.UnsolicitedReportInterval = -time.Second },
		"--upstream wan0 is given twice":              func(c *config.Config) { c.Upstreams = proxy.Upstreams{{Name: "wan0"}, {Name: "wan0"}} },
		"lan0 is given both as --upstream":            func(c *config.Config) { c.Upstreams = proxy.Upstreams{{Name: "lan0"}} },
		"--query-response-interval is 1m6s": func(c *config.Config) {
			c.Router.Version, c.Router.Timers.QueryResponseInterval = mld.V1, 66*time.Second
		},
	} {
		c := config.Default()
		c.Interfaces = selector.Interfaces{"lan0"}
		spoil(&c)
		if got := fmt.Sprint(c.Validate()); !strings.Contains(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
