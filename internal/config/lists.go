package config

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/router"
	"github.com/mld-agent/mld-agent/internal/router/policy"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// The keys inside list items.
const (
	keyName       = "name"
	keyGroups     = "groups"
	keySources    = "sources"
	keyGroupAddr  = "group-addr"
	keySourceAddr = "source-addr"
)

func listOf[V any](allowed string, read func(*reader, value) V, show func(V) any) codec[[]V] {
	return codec[[]V]{
		form: form{allowed: allowed},
		read: func(r *reader, v value) (list []V) {
			if isNull(v.node) {
				r.addf(v.origin, "%s is empty, but must be %s: write [] for none", v.key, allowed)
				return nil
			}
			for _, item := range r.items(v) {
				list = append(list, read(r, item))
			}
			return list
		},
		show: func(list []V) any {
			shown := []any{}
			for _, item := range list {
				shown = append(shown, show(item))
			}
			return shown
		},
	}
}

func asText[V fmt.Stringer](v V) any { return v.String() }

// prefixList reads prefixes. An x for the scope, as in ff3x::/32, stands for all sixteen.
func prefixList(one string, parse func(string) (netip.Prefix, error)) codec[selector.Prefixes] {
	item := scalar(form{allowed: one}, func(text string) (prefixes selector.Prefixes, err error) {
		texts := []string{text}
		if len(text) > 4 && strings.EqualFold(text[:2]+text[3:5], "ffx:") {
			texts = nil
			for scope := range 16 {
				texts = append(texts, fmt.Sprintf("%s%x%s", text[:3], scope, text[4:]))
			}
		}
		return selector.ParseAll(texts, func(text string) (netip.Prefix, error) {
			prefix, err := parse(text)
			if err != nil {
				return prefix, errNotAllowed
			}
			if written, err := netip.ParsePrefix(text); err == nil && written != prefix {
				return prefix, fmt.Errorf("it has bits set beyond its length, so write %v or %v", prefix, written.Addr())
			}
			return prefix, nil
		})
	}, nil)
	list := listOf("a list of prefixes", item.read, nil)
	return codec[selector.Prefixes]{
		form: list.form,
		read: func(r *reader, v value) selector.Prefixes {
			if v.node == nil {
				return nil
			}
			return slices.Concat(list.read(r, v)...)
		},
		show: func(prefixes selector.Prefixes) any { return listOf("", nil, asText[netip.Prefix]).show(prefixes) },
	}
}

var (
	groupPrefixes  = prefixList("an IPv6 prefix in ff00::/8", selector.ParseGroupPrefix)
	sourcePrefixes = prefixList("a unicast IPv6 prefix", selector.ParseSourcePrefix)
)

func address(allowed string, ok func(netip.Addr) bool) codec[netip.Addr] {
	return scalar(form{allowed: allowed}, func(text string) (netip.Addr, error) {
		parsed, err := selector.ParseAddress(text)
		return parsed, allowedIf(err == nil && ok(parsed))
	}, asText)
}

var (
	groupAddress = address("an IPv6 multicast address of link scope or wider", func(a netip.Addr) bool {
		return a.IsMulticast() && !a.Is4In6() && mld.Scope(a) >= mld.LinkScope
	})
	sourceAddress = address("a unicast IPv6 address", func(a netip.Addr) bool {
		return !a.IsMulticast() && !a.IsUnspecified() && !a.Is4In6()
	})
	linkLocalAddress = address("a link-local IPv6 address", mld.IsLinkLocal)
	sourceAddresses  = listOf("a list of addresses", sourceAddress.read, sourceAddress.show)
	sourceOrAny      = orWord("*", sourceAddress)
)

var interfacePattern = scalar(form{allowed: "an interface's name or a glob"}, func(text string) (selector.Pattern, error) {
	const longest = 255
	switch {
	case len(text) > longest:
		return "", errors.New("it is too long")
	case strings.Contains(text, ":"): // Linux allows none in a name
		return "", errors.New("put a space after a key's colon")
	case strings.Contains(text, ","):
		return "", errors.New("give each interface an entry of its own")
	default:
		return selector.ParsePattern(text)
	}
}, nil)

// itemFields reads a list item that may have the keys in names. The first of them,
// as many as required says, must be present.
func (r *reader) itemFields(v value, required int, names ...string) (fields map[string]value, ok bool) {
	before, place := len(r.problems), "an item of "+v.key
	fields = r.fields(v, place, names...)
	quiet := len(r.problems) > before // so that a misspelt key is not also called missing
	ok = true
	for _, name := range names[:required] {
		if _, given := fields[name]; !given {
			if ok = false; !quiet {
				r.addf(v.origin, "%s has no %s", place, name)
			}
		}
	}
	return fields, ok
}

// refuseEmptyLists refuses [] for groups or sources, where it could mean either "all" or "none".
func (r *reader) refuseEmptyLists(fields map[string]value, advice string) {
	for _, name := range []string{keyGroups, keySources} {
		if v, given := fields[name]; given && v.node.ShortTag() == "!!seq" && len(v.node.Content) == 0 {
			r.addf(v.origin, "%s is an empty list: %s", name, advice)
		}
	}
}

// streams reads the groups and sources among fields. Either may be absent.
func (r *reader) streams(fields map[string]value) policy.Rule {
	r.refuseEmptyLists(fields, "leave the key out to match all")
	return policy.Rule{Groups: groupPrefixes.read(r, fields[keyGroups]), Sources: sourcePrefixes.read(r, fields[keySources])}
}

func showStreams(rule policy.Rule) (shown mapping) {
	if len(rule.Groups) > 0 {
		shown = append(shown, pair{keyGroups, groupPrefixes.show(rule.Groups)})
	}
	if len(rule.Sources) > 0 {
		shown = append(shown, pair{keySources, sourcePrefixes.show(rule.Sources)})
	}
	return shown
}

var rules = listOf("a list of {groups, sources}", func(r *reader, v value) policy.Rule {
	before := len(r.problems)
	fields, _ := r.itemFields(v, 0, keyGroups, keySources)
	if len(fields) == 0 && len(r.problems) == before {
		r.addf(v.origin, "an item of %s has neither groups nor sources", v.key)
	}
	return r.streams(fields)
}, func(rule policy.Rule) any { return showStreams(rule) })

var ssmMappings = listOf("a list of {groups, sources}", func(r *reader, v value) router.SSMMapping {
	fields, ok := r.itemFields(v, 2, keyGroups, keySources)
	if !ok {
		return router.SSMMapping{}
	}
	r.refuseEmptyLists(fields, "a mapping needs one or more")
	return router.SSMMapping{
		Groups:  groupPrefixes.read(r, fields[keyGroups]),
		Sources: filter.NewSet(sourceAddresses.read(r, fields[keySources])...),
	}
}, func(m router.SSMMapping) any {
	return mapping{{keyGroups, groupPrefixes.show(m.Groups)}, {keySources, sourceAddresses.show(m.Sources)}}
})

// staticJoin is an item of static-group. The zero source is any source.
type staticJoin struct {
	origin
	source, group netip.Addr
}

func (j staticJoin) String() string {
	return fmt.Sprintf("(%v, %v)", sourceOrAny.show(j.source), j.group)
}

var staticJoins = listOf("a list of {group-addr, source-addr}", func(r *reader, v value) staticJoin {
	join := staticJoin{origin: v.origin}
	fields, ok := r.itemFields(v, 1, keyGroupAddr, keySourceAddr)
	if source, given := fields[keySourceAddr]; given {
		join.source = sourceOrAny.read(r, source)
	}
	if ok {
		join.group = groupAddress.read(r, fields[keyGroupAddr])
	}
	return join
}, func(j staticJoin) any {
	return mapping{{keyGroupAddr, groupAddress.show(j.group)}, {keySourceAddr, sourceOrAny.show(j.source)}}
})
