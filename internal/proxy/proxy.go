// Package proxy decides which upstream of an MLD proxy (RFC 4605) carries which
// traffic.
package proxy

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// Upstream is an interface towards the sources. Without prefixes it takes everything.
type Upstream struct {
	Name            string
	Groups, Sources selector.Prefixes
	// FailsOver lets other upstreams carry this one's streams while it is less healthy than they are.
	FailsOver bool
	Health    Health
}

// Health ranks upstreams for failover. A lower value is better.
type Health uint8

// The degrees of health.
const (
	Working    Health = iota
	Recovering        // works again, but has not done so for its whole hold-down
	Failed
)

// rank is how well an upstream suits a stream.
type rank struct{ sourceBits, groupBits int }

func (r rank) beats(other rank) bool {
	return cmp.Or(cmp.Compare(r.sourceBits, other.sourceBits), cmp.Compare(r.groupBits, other.groupBits)) > 0
}

// ParseUpstream reads NAME[,group=PREFIX]...[,source=PREFIX]...
func ParseUpstream(text string) (Upstream, error) {
	parts := strings.Split(text, ",")
	name, err := selector.ParsePattern(parts[0])
	if err != nil {
		return Upstream{}, err
	}
	if name.IsGlob() {
		return Upstream{}, fmt.Errorf("%q is a glob, but an upstream needs a name", name)
	}
	upstream := Upstream{Name: string(name)}
	for _, part := range parts[1:] {
		var prefix netip.Prefix
		switch key, value, _ := strings.Cut(strings.TrimSpace(part), "="); key {
		case "group":
			prefix, err = selector.ParseGroupPrefix(value)
			upstream.Groups = append(upstream.Groups, prefix)
		case "source":
			prefix, err = selector.ParseSourcePrefix(value)
			upstream.Sources = append(upstream.Sources, prefix)
		default:
			err = errors.New("after the name come only group=PREFIX and source=PREFIX")
		}
		if err != nil {
			return Upstream{}, fmt.Errorf("%s: %w", text, err)
		}
	}
	return upstream, nil
}

// Upstreams is a proxy's upstreams, in the order given. A router has none.
type Upstreams []Upstream

// Has reports whether the named interface is an upstream.
func (us Upstreams) Has(name string) bool {
	for _, u := range us {
		if u.Name == name {
			return true
		}
	}
	return false
}

// For returns the name of the one upstream that carries a stream, or "". The
// longest source prefix wins, then the longest group prefix, then the first
// given. If that one fails over, the same order picks among the healthiest that
// match. The zero source stands for those that no source prefix holds.
func (us Upstreams) For(source, group netip.Addr) string {
	return us.forAll(netip.PrefixFrom(source, source.BitLen()), group)
}

// forAll is For for the sources in a prefix, apart from those in a longer one.
func (us Upstreams) forAll(sources netip.Prefix, group netip.Addr) string {
	preferred := us.best(sources, group, Failed)
	if preferred == nil {
		return ""
	}
	for health := Working; preferred.FailsOver && health < preferred.Health; health++ {
		if standby := us.best(sources, group, health); standby != nil {
			return standby.Name
		}
	}
	return preferred.Name
}

// best returns the upstream that suits a stream best, of those with at least the given health.
func (us Upstreams) best(sources netip.Prefix, group netip.Addr, health Health) (best *Upstream) {
	var bestRank rank
	for n := range us {
		u := &us[n]
		r := rank{matchLength(u.Sources, sources), matchLength(u.Groups, netip.PrefixFrom(group, group.BitLen()))}
		if u.Health <= health && r.sourceBits != noMatch && r.groupBits != noMatch && (best == nil || r.beats(bestRank)) {
			best, bestRank = u, r
		}
	}
	return best
}

// Share returns the part of a downstream filter that is asked of upstream u.
// Link-local sources are never forwarded, so they are not asked for.
// An EXCLUDE filter goes to each upstream that could carry one of its sources.
func (us Upstreams) Share(u Upstream, group netip.Addr, f filter.Filter) filter.Filter {
	carries := func(source netip.Addr) bool { return !mld.IsLinkLocal(source) && us.For(source, group) == u.Name }
	wins := func(sources netip.Prefix) bool { return us.forAll(sources, group) == u.Name }
	switch {
	case !mld.IsRoutable(group):
		return filter.Filter{}
	case !f.Exclude:
		return filter.Filter{Sources: f.Sources.Where(carries)}
	case carries(netip.Addr{}) || slices.ContainsFunc(us, func(other Upstream) bool { return slices.ContainsFunc(other.Sources, wins) }):
		return f
	default:
		return filter.Filter{}
	}
}

const noMatch = -1

// matchLength returns the length of the longest prefix that holds inner. No
// prefixes at all are as good as ::/0.
func matchLength(prefixes selector.Prefixes, inner netip.Prefix) int {
	if len(prefixes) == 0 {
		return 0
	}
	longest := noMatch
	for _, prefix := range prefixes {
		if prefix.Bits() <= inner.Bits() && prefix.Contains(inner.Addr()) || prefix.Bits() == 0 {
			longest = max(longest, prefix.Bits())
		}
	}
	return longest
}
