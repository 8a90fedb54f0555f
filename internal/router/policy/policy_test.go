package policy_test

import (
	"net/netip"
	"testing"

	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/router/policy"
	"github.com/mld-agent/mld-agent/internal/selector"
)

var (
	addr = netip.MustParseAddr

	anySource netip.Addr
	a, b      = addr("2001:db8::a"), addr("2001:db8::b")
	group     = addr("ff1e::1")
)

// rule takes one prefix of groups and one of sources. An empty one is left out.
func rule(groups, sources string) []policy.Rule {
	prefixes := func(text string) selector.Prefixes {
		if text == "" {
			return nil
		}
		return selector.Prefixes{netip.MustParsePrefix(text)}
	}
	return []policy.Rule{{Groups: prefixes(groups), Sources: prefixes(sources)}}
}

func TestPermits(t *testing.T) {
	const onlyA = "2001:db8::a/128"
	for name, c := range map[string]struct {
		policy        policy.Policy
		source, group netip.Addr
		want          bool
	}{
		"no rules":                         {policy.Policy{}, a, group, true},
		"denied group":                     {policy.Policy{Deny: rule("ff1e::/16", "")}, a, group, false},
		"other group than the denied":      {policy.Policy{Deny: rule("ff15::/16", "")}, a, group, true},
		"denied source":                    {policy.Policy{Deny: rule("", onlyA)}, a, group, false},
		"other source than the denied":     {policy.Policy{Deny: rule("", onlyA)}, b, group, true},
		"any source beside a denied one":   {policy.Policy{Deny: rule("", onlyA)}, anySource, group, true},
		"any source when all are denied":   {policy.Policy{Deny: rule("", "::/0")}, anySource, group, false},
		"allowed source":                   {policy.Policy{Allow: rule("", onlyA)}, a, group, true},
		"other source than the allowed":    {policy.Policy{Allow: rule("", onlyA)}, b, group, false},
		"any source beside an allowed one": {policy.Policy{Allow: rule("", onlyA)}, anySource, group, false},
		"deny wins over allow":             {policy.Policy{Allow: rule("ff1e::/16", ""), Deny: rule("", onlyA)}, a, group, false},
		"link scope is exempt":             {policy.Policy{Deny: rule("", ""), ScopeBoundary: 5}, a, addr("ff02::fb"), true},
		"scope at the boundary":            {policy.Policy{ScopeBoundary: 5}, a, addr("ff15::1"), false},
		"scope past the boundary":          {policy.Policy{ScopeBoundary: 5}, a, addr("ff18::1"), true},
		"reserved scope counts as global":  {policy.Policy{ScopeBoundary: 14}, a, addr("ff1f::1"), false},
	} {
		if got := c.policy.Permits(c.source, c.group); got != c.want {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}

func TestRestrict(t *testing.T) {
	both, allButB := filter.Filter{Sources: filter.NewSet(a, b)}, filter.Filter{Exclude: true, Sources: filter.NewSet(b)}
	allowA, denyA := policy.Policy{Allow: rule("", "2001:db8::a/128")}, policy.Policy{Deny: rule("", "2001:db8::a/128")}
	for name, c := range map[string]struct {
		policy      policy.Policy
		asked, want filter.Filter
	}{
		"keeps the allowed source":         {allowA, both, filter.Filter{Sources: filter.NewSet(a)}},
		"drops the denied source":          {denyA, both, filter.Filter{Sources: filter.NewSet(b)}},
		"refuses a whole any-source join":  {allowA, allButB, filter.Filter{}},
		"leaves a permitted one untouched": {denyA, allButB, allButB},
	} {
		if got := c.policy.Restrict(group, c.asked); !got.Equal(c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}
