// Package policy says which groups and sources an interface may carry.
package policy

import (
	"net/netip"

	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// Rule matches streams. An empty list of prefixes matches everything.
type Rule struct {
	Groups, Sources selector.Prefixes
}

// Policy forbids what a Deny rule matches and, if there are Allow rules, what
// none of them matches. The zero Policy forbids nothing. Link-scope groups are
// exempt: they are never forwarded, and hosts must join them.
type Policy struct {
	Allow, Deny []Rule
	// ScopeBoundary keeps groups of this scope or smaller from crossing the
	// interface in either direction (RFC 4007 §9).
	ScopeBoundary int
}

// Bounds reports whether the interface is a scope boundary for group.
func (p *Policy) Bounds(group netip.Addr) bool {
	const global = 0xe // which the reserved scope F counts as (RFC 4291 §2.7)
	return mld.IsRoutable(group) && min(mld.Scope(group), global) <= p.ScopeBoundary
}

// Permits reports whether a stream may be asked for and sent here. The zero
// source stands for an any-source join, which only rules without sources match.
func (p *Policy) Permits(source, group netip.Addr) bool {
	if p.ScopeBoundary == 0 && len(p.Allow)+len(p.Deny) == 0 || !mld.IsRoutable(group) {
		return true
	}
	return !p.Bounds(group) && !matches(p.Deny, source, group) && (len(p.Allow) == 0 || matches(p.Allow, source, group))
}

// Restrict returns as much of f as is permitted.
func (p *Policy) Restrict(group netip.Addr, f filter.Filter) filter.Filter {
	switch {
	case !f.Exclude:
		return filter.Filter{Sources: f.Sources.Where(func(source netip.Addr) bool { return p.Permits(source, group) })}
	case p.Permits(netip.Addr{}, group):
		return f
	default:
		return filter.Filter{}
	}
}

func matches(rules []Rule, source, group netip.Addr) bool {
	for _, rule := range rules {
		if rule.Groups.Selects(group) && selectsSource(rule.Sources, source) {
			return true
		}
	}
	return false
}

func selectsSource(sources selector.Prefixes, source netip.Addr) bool {
	for _, prefix := range sources {
		if prefix.Bits() == 0 {
			return true // ::/0 is every source, and so covers an any-source join
		}
	}
	return sources.Selects(source)
}
