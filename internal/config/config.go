// Package config holds the agent's settings, and checks them.
package config

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/hub"
	"github.com/mld-agent/mld-agent/internal/listener"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mroute"
	"github.com/mld-agent/mld-agent/internal/proxy"
	"github.com/mld-agent/mld-agent/internal/router"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// Config is everything that an agent is told.
type Config struct {
	Interfaces selector.Interfaces
	Upstreams  proxy.Upstreams
	Router     router.Config
	Host       Host
	Forwarding Forwarding
	Socket     string
	Hub        hub.Limits
}

// Host holds the settings that only the host side has.
type Host struct {
	UnsolicitedReportInterval time.Duration // zero is each version's default
	AlwaysSendDone            bool
}

// Listener returns the settings of the host side.
func (c *Config) Listener() listener.Config {
	return listener.Config{
		Version: c.Router.Version, Timers: c.Router.Timers,
		UnsolicitedReportInterval: c.Host.UnsolicitedReportInterval, AlwaysSendDone: c.Host.AlwaysSendDone,
		MaxGroups: c.Router.MaxGroups, MaxSources: c.Router.MaxSources,
	}
}

// Forwarding holds the settings of kernel forwarding.
type Forwarding struct {
	Kernel      bool
	MaxRoutes   int
	IdleTimeout time.Duration
}

// Default returns the defaults. They name no interface and no socket.
func Default() Config {
	return Config{
		Router:     router.DefaultConfig(),
		Forwarding: Forwarding{Kernel: true, MaxRoutes: mroute.DefaultLimit, IdleTimeout: mroute.DefaultIdleTimeout},
		Hub:        hub.DefaultLimits(),
	}
}

// Covers reports whether the agent is to run on the named interface.
func (c *Config) Covers(name string) bool {
	return len(c.Interfaces) > 0 && c.Interfaces.Selects(name) || c.Upstreams.Has(name)
}

// Names returns the interfaces that are named outright, and not by a glob.
func (c *Config) Names() []string {
	var names []string
	for _, upstream := range c.Upstreams {
		names = append(names, upstream.Name)
	}
	for _, pattern := range c.Interfaces {
		if !pattern.IsGlob() {
			names = append(names, string(pattern))
		}
	}
	return names
}

// Validate reports every setting that is out of range.
func (c *Config) Validate() error {
	const maxCount, maxTable = 255, 1 << 24
	timers := c.Router.Timers
	maxDelay := mld.MaxResponseDelayV2
	if c.Router.Version == mld.V1 {
		maxDelay = mld.MaxResponseDelayV1
	}
	errs := []error{
		inRange("mld-version", c.Router.Version, mld.V1, mld.V2),
		inRange("robustness", timers.Robustness, 1, maxCount),
		inRange("query-interval", timers.QueryInterval, time.Second, mld.MaxQueryInterval),
		inRange("query-response-interval", timers.QueryResponseInterval, time.Millisecond, maxDelay),
		inRange("last-listener-query-interval", timers.LastListenerQueryInterval, time.Millisecond, maxDelay),
		inRange("unsolicited-report-interval", c.Host.UnsolicitedReportInterval, 0, time.Hour),
		inRange("max-groups", c.Router.MaxGroups, 1, maxTable),
		inRange("max-group-sources", c.Router.MaxSources, 1, 1<<14),
		inRange("max-routes", c.Forwarding.MaxRoutes, 1, maxTable),
		inRange("route-idle-timeout", c.Forwarding.IdleTimeout, time.Second, 24*time.Hour),
	}
	if timers.QueryResponseInterval >= timers.QueryInterval { // RFC 3810 §9.3
		errs = append(errs, fmt.Errorf("--query-response-interval (%v) must be shorter than --query-interval (%v)",
			timers.QueryResponseInterval, timers.QueryInterval))
	}
	for n, upstream := range c.Upstreams {
		if c.Upstreams[:n].Has(upstream.Name) {
			errs = append(errs, fmt.Errorf("--upstream %s is given twice: list all its prefixes in one", upstream.Name))
		}
		if slices.Contains(c.Interfaces, selector.Pattern(upstream.Name)) {
			errs = append(errs, fmt.Errorf("%s is given both as --upstream and as --interface", upstream.Name))
		}
	}
	if len(c.Interfaces)+len(c.Upstreams) == 0 {
		errs = append(errs, errors.New("no interface given: name one or more with --interface"))
	}
	return errors.Join(errs...)
}

func inRange[T ~uint8 | ~int | ~int64](flag string, value, low, high T) error {
	if value < low || value > high {
		return fmt.Errorf("--%s is %v, but must be from %v to %v", flag, value, low, high)
	}
	return nil
}
