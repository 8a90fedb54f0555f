package config

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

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
			if saysNone(v.node) {
				r.addf(v.origin, "%s is %s, but must be %s: write [] for none", v.key, describe(v.node), allowed)
				return nil
			}
			for _, item := range r.splitItems(v, isCommaOrSpace) {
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

var wordsForAll = []string{"any", "all", "*"}

func saysNone(n *yaml.Node) bool { return isNull(n) || isOneOf(n, "", "none", "off", "false", "no") }
func saysAll(n *yaml.Node) bool  { return isOneOf(n, wordsForAll...) }

func isOneOf(n *yaml.Node, words ...string) bool {
	return isText(n) && slices.Contains(words, strings.ToLower(strings.TrimSpace(n.Value)))
}

// errIPv4 is for the lines of a file that was written for an IGMP router.
var errIPv4 = errors.New("MLD is for IPv6 alone, so leave what concerns IPv4 to an IGMP router")

func asText[V fmt.Stringer](v V) any { return v.String() }

// prefixList reads prefixes. An x for the scope, as in ff3x::/32, stands for all sixteen.
func prefixList(one, all string, parse func(string) (netip.Prefix, error)) codec[selector.Prefixes] {
	item := scalar(form{allowed: one}, func(text string) (prefixes selector.Prefixes, err error) {
		if addressIn(text).Is4() {
			return nil, errIPv4
		}
		if slices.Contains(wordsForAll, strings.ToLower(text)) {
			return nil, fmt.Errorf("write %q to match all", all)
		}
		texts := []string{text}
		if len(text) > 4 && strings.EqualFold(text[:2]+text[3:5], "ffx:") {
			texts = nil
			for scope := range 16 {
				texts = append(texts, fmt.Sprintf("%s%x%s", text[:3], scope, text[4:]))
			}
		}
		return selector.ParseAll(texts, func(one string) (netip.Prefix, error) {
			prefix, err := parse(one)
			if err != nil {
				return prefix, errNotAllowed
			}
			if written, err := netip.ParsePrefix(one); err == nil && written != prefix {
				masked := prefix.String()
				if len(texts) > 1 && prefix.Bits() >= 16 {
					masked = masked[:3] + "x" + masked[4:]
				}
				choices := []string{quoted(masked)}
				if _, err := parse(written.Addr().String()); err == nil {
					address, _, _ := strings.Cut(text, "/")
					choices = append(choices, quoted(address))
				}
				return prefix, fmt.Errorf("it has bits set beyond its length, so write %s", either(choices))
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
	groupPrefixes  = prefixList("an IPv6 prefix in ff00::/8", "ff00::/8", selector.ParseGroupPrefix)
	sourcePrefixes = prefixList("a unicast IPv6 prefix", "::/0", selector.ParseSourcePrefix)
)

func address(allowed string, ok func(netip.Addr) bool) codec[netip.Addr] {
	return scalar(form{allowed: allowed}, func(text string) (netip.Addr, error) {
		parsed, err := selector.ParseAddress(text)
		switch bare := addressIn(text).WithZone(""); {
		case bare.Is4():
			return parsed, errIPv4
		case err != nil && bare.IsValid() && ok(bare) && (strings.HasSuffix(text, "/128") || mld.IsLinkLocal(bare) || strings.Contains(text, "%")):
			return parsed, fmt.Errorf("write %s", quoted(bare.String()))
		}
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
	case strings.HasPrefix(text, keyName+":"):
		return "", errors.New(spaceAdvice)
	case strings.Contains(text, "=") && strings.Contains(text, ":"):
		return "", errors.New("that is the flag's form, so write {name: NAME, groups: [...], sources: [...]}")
	case strings.HasPrefix(text, "-") && strings.Contains(text, " -"):
		return "", errors.New("put a space after each dash")
	case strings.Contains(text, ":"):
		return "", errors.New("no name holds a colon, so give the interface that has this label or address")
	case strings.ContainsAny(text, ", "):
		return "", errors.New("give each interface an entry of its own")
	default:
		return selector.ParsePattern(text)
	}
}, nil)

// itemFields reads a list item that may have the keys in names. The first of them,
// as many as required says, must be present.
func (r *reader) itemFields(v value, required int, names ...string) (fields map[string]value, ok bool) {
	before, place := r.faults, "an item of "+v.key
	fields = r.fields(v, place, names...)
	quiet := r.faults > before // so that a misspelt key is not also called missing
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

// refuseVagueLists takes groups and sources out of fields if they name no address. An
// empty list could mean either "all" or "none". It reports whether it refused neither.
func (r *reader) refuseVagueLists(fields map[string]value, advice func(name string) string) bool {
	before := r.faults
	for _, name := range []string{keyGroups, keySources} {
		v, given := fields[name]
		switch {
		case !given:
			continue
		case v.node.ShortTag() == "!!seq" && len(v.node.Content) == 0:
			r.addf(v.origin, "%s is an empty list: %s", name, advice(name))
		case saysNone(v.node) || saysAll(v.node):
			r.addf(v.origin, "%s is %s: %s", name, describe(v.node), advice(name))
		default:
			continue
		}
		fields[name] = value{origin: v.origin}
	}
	return r.faults == before
}

// streams reads the groups and sources among fields. A rule needs one of them, and an upstream neither.
func (r *reader) streams(fields map[string]value, upstream bool) policy.Rule {
	r.refuseVagueLists(fields, func(name string) string {
		_, hasGroups := fields[keyGroups]
		switch {
		case upstream || name == keySources && hasGroups:
			return "list some, or leave the key out to match all"
		case name == keyGroups:
			return "list some, or write ff00::/8 to match all"
		default:
			return `list some, or write "groups: ff00::/8" in its place to match all`
		}
	})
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
	v, ok := r.spellOut(v, keyGroups, keySources)
	if !ok {
		return policy.Rule{}
	}
	before := r.faults
	fields, _ := r.itemFields(v, 0, keyGroups, keySources)
	if len(fields) == 0 && r.faults == before {
		r.addf(v.origin, "an item of %s has neither groups nor sources: write ff00::/8 to match all", v.key)
	}
	return r.streams(fields, false)
}, func(rule policy.Rule) any { return showStreams(rule) })

var ssmMappings = listOf("a list of {groups, sources}", func(r *reader, v value) router.SSMMapping {
	if isText(v.node) {
		r.addf(v.origin, "an item of %s is %s: write {groups: PREFIX, sources: ADDRESS}", v.key, describe(v.node))
		return router.SSMMapping{}
	}
	fields, ok := r.itemFields(v, 2, keyGroups, keySources)
	if !ok || !r.refuseVagueLists(fields, func(string) string { return "a mapping needs one or more" }) {
		return router.SSMMapping{}
	}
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
	v, ok := r.spellOut(v, keyGroupAddr, keySourceAddr)
	if !ok {
		return join
	}
	fields, ok := r.itemFields(v, 1, keyGroupAddr, keySourceAddr)
	for _, name := range []string{keyGroupAddr, keySourceAddr} {
		if field, given := fields[name]; given && field.node.Kind == yaml.SequenceNode {
			r.addf(field.origin, "%s is a list, but must be one address: give each an item of its own", name)
			return join
		}
	}
	if source, given := fields[keySourceAddr]; given && !isOneOf(source.node, "any") {
		join.source = sourceOrAny.read(r, source)
	}
	if ok {
		join.group = groupAddress.read(r, fields[keyGroupAddr])
	}
	return join
}, func(j staticJoin) any {
	return mapping{{keyGroupAddr, groupAddress.show(j.group)}, {keySourceAddr, sourceOrAny.show(j.source)}}
})
