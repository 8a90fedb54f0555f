// Package config holds the agent's settings, and checks them.
package config

import (
	"errors"
	"fmt"
	"time"

	"github.com/mld-agent/mld-agent/internal/hub"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mroute"
	"github.com/mld-agent/mld-agent/internal/router"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// Config is everything that an agent is told.
type Config struct {
	Interfaces selector.Interfaces
	Router     router.Config
	Forwarding Forwarding
	Socket     string
	Hub        hub.Limits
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
func (c *Config) Covers(name string) bool { return len(c.Interfaces) > 0 && c.Interfaces.Selects(name) }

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
		inRange("max-groups", c.Router.MaxGroups, 1, maxTable),
		inRange("max-group-sources", c.Router.MaxSources, 1, 1<<14),
		inRange("max-routes", c.Forwarding.MaxRoutes, 1, maxTable),
		inRange("route-idle-timeout", c.Forwarding.IdleTimeout, time.Second, 24*time.Hour),
	}
	if timers.QueryResponseInterval >= timers.QueryInterval { // RFC 3810 §9.3
		errs = append(errs, fmt.Errorf("--query-response-interval (%v) must be shorter than --query-interval (%v)",
			timers.QueryResponseInterval, timers.QueryInterval))
	}
	if len(c.Interfaces) == 0 {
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
