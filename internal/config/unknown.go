package config

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
	"go.yaml.in/yaml/v3"
)

// synonyms gives, for some of our keys, the names that RFC 8652, FRR and other tools have for them.
var synonyms = map[string][]string{
	sectionInterfaces:            {"interface", "downstream", "downstreams", "downstream-interfaces", "ethernets"},
	sectionUpstreams:             {"upstream", "upstream-interface", "upstream-interfaces"},
	sectionDefaults:              {"global"},
	sectionLog:                   {"logging"},
	sectionMetrics:               {"prometheus"},
	keyName:                      {"interface", "interface-name", "ifname", "iface", "dev", "device"},
	keyGroups:                    {"group", keyGroupAddr, "group-address", "ssm-map-group-policy"},
	keySources:                   {"source", keySourceAddr, "source-address", "ssm-map-source-addr"},
	keyGroupAddr:                 {"group", keyGroups, "group-address", "address"},
	keySourceAddr:                {"source", keySources, "source-address"},
	"allow":                      {"permit", "allowlist", "whitelist"},
	"deny":                       {"block", "denylist", "blacklist"},
	"accept-sources":             {"altnet"},
	"fast-leave":                 {"quickleave", "quick-leave"},
	"last-member-query-interval": {"last-listener-interval", "last-member-interval"},
	"listen":                     {"port", "host", "address", "addr", "bind", "listen-address"},
	"max-group-sources":          {"max-sources", "source-limit"},
	"max-groups":                 {"group-limit", "limit"},
	"query-max-response-time":    {"max-response-time", "query-response-time"},
	"static-group":               {"join", "join-group", "static", "static-groups"},
}

// standardName returns the key among names that typed spells in another way, or "".
func (r *reader) standardName(typed string, names []string) string {
	for _, name := range names {
		if strings.ReplaceAll(name, "-", "") == strings.ReplaceAll(typed, "-", "") || slices.Contains(synonyms[name], typed) {
			return name
		}
	}
	for _, k := range r.keys {
		// The first key of its section tells apart sections that share a key's name.
		first := r.keys[slices.IndexFunc(r.keys, func(other *key) bool { return other.section == k.section })]
		if typed == k.flag && slices.Contains(names, k.name) && slices.Contains(names, first.name) {
			return k.name
		}
	}
	return ""
}

var (
	wordStart     = regexp.MustCompile(`([a-z\d])([A-Z])`)
	commandPrefix = regexp.MustCompile(`^(ipv6-)?(mld-)?`)
	negation      = regexp.MustCompile(`^(no|disable)-`)
)

// inOurStyle rewrites snake_case, camelCase and a router's "ipv6 mld" command in the style of our keys.
func inOurStyle(key string) string {
	lower := strings.ToLower(wordStart.ReplaceAllString(excerpt(key), "$1-$2"))
	return commandPrefix.ReplaceAllString(strings.NewReplacer("_", "-", " ", "-", ".", "-").Replace(strings.TrimLeft(lower, "-")), "")
}

// unknownKey notes a key that is not among names, with a hint at what was meant. If
// it only needs another name, and none of its siblings has that, the name is returned.
func (r *reader) unknownKey(field value, place string, names, siblings []string) (meant string) {
	const fewNames = 10
	typed, hint := inOurStyle(field.key), ""
	var stray *key
	if meant = r.standardName(typed, names); meant == keyName && len(field.node.Content) > 0 {
		meant, hint = "", unwrapAdvice
	}
	if meant == "" && hint == "" {
		hint = r.foreignKeyAdvice(field, place, names)
	}
	if meant == "" && hint == "" {
		hint, stray = r.misplacedKeyAdvice(typed, names)
	}
	if meant == "" && hint == "" {
		meant = nearest(typed, names)
	}
	if near := nearest(typed, namesOf(r.keys)); meant == "" && hint == "" && near != "" && !strings.Contains(near, typed) {
		hint, stray = r.misplacedKeyAdvice(near, names) // It is both misspelt and misplaced.
	}
	switch {
	case slices.Contains(siblings, meant) && meant != "":
		meant, hint = "", fmt.Sprintf("merge it into %q, which is given too", meant)
	case meant != "":
		hint = fmt.Sprintf("did you mean %q?", meant)
	case hint != "":
	case len(names) == 1:
		hint = "remove it, as the only key is " + names[0]
	case len(names) <= fewNames:
		hint = "it must be " + either(names)
	default:
		hint = "docs/configuration.md lists the keys"
	}
	message := fmt.Sprintf("unknown key %q in %s: %s", excerpt(field.key), place, hint)
	switch {
	case meant != "":
		r.presume(field.origin, origin{meant, field.line}, message)
	case stray != nil:
		at := origin{stray.name, field.line}
		r.presume(field.origin, at, message)
		r.strays[stray.path()] = r.readSetting(stray, value{at, field.node})
	default:
		r.addf(field.origin, "%s", message)
	}
	return meant
}

const (
	unwrapAdvice = "remove this level, and put what it holds in its place"
	topAdvice    = "it belongs at the top of the file, with no indent, and applies to the whole agent"
)

// foreignKeyAdvice is for a key that no other name or place would mend. It returns "" for any other.
func (r *reader) foreignKeyAdvice(field value, place string, names []string) string {
	typed, inEntry, inner := inOurStyle(field.key), slices.Contains(names, keyName), keysIn(field.node)
	on, notBool := parseBool(field.node.Value)
	known := func(name string) bool { return r.standardName(inOurStyle(name), names) != "" }
	switch positive := negation.ReplaceAllString(typed, ""); {
	case slices.Contains([]string{"enabled", "enable", "disabled", "disable", "shutdown"}, typed):
		return switchAdvice(place, inEntry, (on || notBool != nil) == strings.HasPrefix(typed, "enable"))
	case typed == "querier" && notBool == nil && slices.Contains(names, "passive"):
		return fmt.Sprintf(`write "passive: %t"`, !on)
	case positive != typed && slices.Contains(names, positive):
		return fmt.Sprintf(`write "%s: %t"`, positive, !on && notBool == nil)
	case slices.Contains([]string{"group-policy", "source-policy", "access-list", "access-group"}, typed):
		return "there are no named lists, so give the prefixes in allow or deny"
	case inEntry && slices.Contains([]string{"role", "type", "upstream", "downstream"}, typed):
		return "remove it, and list an upstream under upstreams and any other under interfaces"
	case slices.Contains(names, "allow") && r.standardName(typed, []string{keyGroups}) != "":
		return `write "allow" to permit only these groups, or "static-group" to join them`
	case slices.Contains(names, "allow") && r.standardName(typed, []string{keySources}) != "":
		return `write "allow: {sources: [...]}" to permit only these sources`
	case (typed == "debug" || typed == "verbose") && on && slices.Contains(names, sectionLog):
		return `write "log: debug"`
	case typed == keyName && place == sectionDefaults:
		return "remove it, and list the interface under interfaces"
	case typed == "tls" && slices.Contains(names, "tls-cert"):
		return "give tls-cert, tls-key and tls-client-ca in its place"
	case isNull(field.node) && strings.HasSuffix(field.key, ":"):
		return "put it in quotes: " + quoted(field.key+":")
	case isNull(field.node) && looksLikeAddress(field.key):
		return "put brackets around a list, as in [a, b]"
	case isNull(field.node) && strings.Contains(field.key, ":"):
		return spaceAdvice
	case len(inner) > 0 && !slices.Contains(sections, typed) && !slices.ContainsFunc(inner, func(name string) bool { return !known(name) }) && nearest(typed, names) == "":
		return unwrapAdvice
	}
	return ""
}

// switchAdvice is for a key such as "enabled", which turns its place on or off.
func switchAdvice(place string, inEntry, on bool) string {
	switch {
	case place == sectionForwarding && !on:
		return `write "mode: off"`
	case place == sectionMetrics && on:
		return "remove it, as metrics are served whenever listen is given"
	case place == sectionMetrics:
		return "remove the whole section to serve no metrics"
	case on:
		return "remove it, as whatever the file lists is on"
	case inEntry:
		return "remove the whole entry, and see that no glob matches the interface"
	default:
		return "remove it, along with whatever is to be off"
	}
}

// misplacedKeyAdvice is for a key of another place. It also returns the key, if it has one right place.
func (r *reader) misplacedKeyAdvice(typed string, names []string) (advice string, stray *key) {
	var places []string
	for _, k := range r.keys {
		if typed == k.flag || typed == k.name || typed == k.section+"-"+k.name || k.section == sectionDefaults && slices.Contains(synonyms[k.name], typed) {
			places, stray = append(places, k.rightPlace()), k
		}
	}
	switch inEntry := slices.Contains(names, keyName); {
	case slices.Contains(sections, typed):
		return topAdvice, nil
	case len(places) == 0:
		return "", nil
	case inEntry && stray.only == sectionInterfaces:
		return "it does not apply to an upstream, so remove it", nil
	case inEntry && stray.only == sectionUpstreams:
		return "it applies only to an upstream, so remove it, or move it to an entry of upstreams", nil
	case len(places) > 1:
		stray = nil
	}
	return "it belongs " + strings.Join(places, ", or "), stray
}

// nearest returns the name that typed seems to misspell or shorten, or "" if there is no one such.
func nearest(typed string, names []string) (best string) {
	limit := max(min(2, len(typed)/2), len(typed)/4) + 1
	for _, name := range names {
		if distance := levenshtein.ComputeDistance(typed, name); distance < limit {
			best, limit = name, distance
		}
	}
	longer := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !strings.Contains(name, typed) })
	if best == "" && len(longer) == 1 && len(typed) > 3 {
		return longer[0]
	}
	return best
}

// keysIn returns the keys of a mapping, and none for any other node.
func keysIn(n *yaml.Node) (names []string) {
	if n.Kind == yaml.MappingNode {
		for pair := range slices.Chunk(n.Content, 2) {
			names = append(names, strings.TrimSpace(pair[0].Value))
		}
	}
	return names
}
