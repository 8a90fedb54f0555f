package router

import (
	"net/netip"

	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/router/policy"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// Config holds the protocol settings of one link.
type Config struct {
	membership.Config
	Timers mld.Timers
	// Passive learns from reports, but never sends a query.
	Passive bool
	// IgnoreV1 ignores MLDv1 listeners. MLDv1 queries still count in the election.
	IgnoreV1 bool

	SSMRange    selector.Prefixes
	SSMMappings []SSMMapping
	Policy      policy.Policy
	// Static is wanted whether or not anybody reports it, unless Policy forbids it.
	Static map[netip.Addr]filter.Filter
}

// SSMMapping turns any-source joins for some groups into joins of fixed sources.
type SSMMapping struct {
	Groups  selector.Prefixes
	Sources filter.Set
}

// The default limits of a link.
const (
	DefaultMaxGroups    = 65536
	DefaultMaxSources   = 1024
	DefaultMaxListeners = 262144
)

// DefaultConfig returns MLDv2 with the RFCs' timers.
func DefaultConfig() Config {
	return Config{
		Config:   membership.Config{Version: mld.V2, MaxGroups: DefaultMaxGroups, MaxSources: DefaultMaxSources, MaxListeners: DefaultMaxListeners},
		Timers:   mld.DefaultTimers(),
		SSMRange: mld.DefaultSSMRange(),
	}
}

// mappedSources returns the sources of every mapping that holds group.
func (c *Config) mappedSources(group netip.Addr) (sources filter.Set) {
	for _, mapping := range c.SSMMappings {
		switch {
		case !mapping.Groups.Contains(group):
		case sources == nil:
			sources = mapping.Sources // the usual case, without a copy
		default:
			sources = sources.Union(mapping.Sources)
		}
	}
	return sources
}

// PermittedStatic returns as much of Static as the policy permits.
func (c *Config) PermittedStatic() map[netip.Addr]filter.Filter {
	permitted := make(map[netip.Addr]filter.Filter, len(c.Static))
	for group, f := range c.Static {
		if f = c.Policy.Restrict(group, f); !f.IsNone() {
			permitted[group] = f
		}
	}
	return permitted
}

// permits reports whether a report may put a source, or with the zero source an
// any-source join, into the table.
func (c *Config) permits(source, group netip.Addr) bool {
	return c.Policy.Permits(source, group) && (source.IsValid() || !c.SSMRange.Contains(group))
}
