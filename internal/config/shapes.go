package config

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"
)

// This file rewrites the short forms that other tools' files have into the full ones.

func textNode(text string, line int) *yaml.Node {
	return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: text, Line: line}
}

func isText(n *yaml.Node) bool { return n != nil && n.Kind == yaml.ScalarNode && !isNull(n) }

// under returns a mapping that has v as the value of its one key.
func (v value) under(key string) value {
	return value{v.origin, &yaml.Node{Kind: yaml.MappingNode, Content: []*yaml.Node{textNode(key, v.line), v.node}}}
}

func isComma(c rune) bool        { return c == ',' }
func isCommaOrSpace(c rune) bool { return c == ',' || unicode.IsSpace(c) }

// splitItems is items for a list in which one text may hold several.
func (r *reader) splitItems(v value, separator func(rune) bool) []value {
	list := &yaml.Node{Kind: yaml.SequenceNode}
	for _, item := range r.items(v) {
		words := strings.FieldsFunc(strings.TrimSpace(item.node.Value), separator)
		if !isText(item.node) || len(words) == 0 || strings.ContainsAny(item.node.Value, "([") || namesGroupAndSource(words) {
			alone := *item.node
			alone.Line = item.line
			list.Content = append(list.Content, &alone)
			continue
		}
		for _, word := range words {
			list.Content = append(list.Content, textNode(word, item.line))
		}
	}
	return r.items(value{v.origin, list})
}

// addressIn returns the address of an address or prefix, or else the zero one.
func addressIn(text string) netip.Addr {
	text, _, _ = strings.Cut(strings.TrimSpace(text), "/")
	address, _ := netip.ParseAddr(strings.Replace(strings.ToLower(text), "x:", "0:", 1))
	return address
}

func looksLikeAddress(text string) bool { return addressIn(text).IsValid() }

// namesGroupAndSource reports whether the words are one IPv6 group and one source, in either order.
func namesGroupAndSource(words []string) bool {
	if len(words) != 2 {
		return false
	}
	first, second := addressIn(words[0]), addressIn(words[1])
	return first.Is6() && second.Is6() && first.IsMulticast() != second.IsMulticast()
}

// spellOut lets a group stand for an item that has only groupKey. A unicast address
// alone is refused, since other routers' lists use one for a listener as well.
func (r *reader) spellOut(v value, groupKey, sourceKey string) (item value, ok bool) {
	if !isText(v.node) {
		return v, true
	}
	words := strings.FieldsFunc(strings.Trim(v.node.Value, "() "), isCommaOrSpace)
	switch address := addressIn(v.node.Value); {
	case namesGroupAndSource(words):
		if addressIn(words[1]).IsMulticast() {
			slices.Reverse(words)
		}
		r.addf(v.origin, "an item of %s is %s: write {%s: %s, %s: %s}", v.key, describe(v.node), groupKey, quoted(words[0]), sourceKey, quoted(words[1]))
	case address.Is6() && !address.IsMulticast() && groupKey == keyGroups:
		r.addf(v.origin, "an item of %s is %s, which is no group: write {%s: %s} for the streams that come from there",
			v.key, describe(v.node), sourceKey, quoted(v.node.Value))
	default:
		return v.under(groupKey), true
	}
	return v, false
}

// entries returns the items of interfaces or upstreams. A mapping from names to settings gives one for each name.
func (r *reader) entries(v value, names []string) []value {
	list := &yaml.Node{Kind: yaml.SequenceNode}
	for _, item := range r.splitItems(v, isComma) {
		if !r.keyedByName(item.node, names) {
			list.Content = append(list.Content, item.node)
			continue
		}
		list.Content = append(list.Content, r.keyedEntries(item, names)...)
	}
	return r.items(value{v.origin, list})
}

// keyedByName reports whether n is a mapping that starts with an interface's name, and has no key for one.
func (r *reader) keyedByName(n *yaml.Node, names []string) bool {
	given := keysIn(n)
	givesName := func(key string) bool { return key == "<<" || r.standardName(inOurStyle(key), []string{keyName}) != "" }
	if len(given) == 0 || slices.ContainsFunc(given, givesName) {
		return false
	}
	first := inOurStyle(given[0])
	return r.standardName(first, slices.Concat(names, sections)) == "" && (!isText(n.Content[1]) || nearest(first, names) == "")
}

// keyedEntries returns an entry for each name in a mapping from names to settings.
func (r *reader) keyedEntries(item value, names []string) (entries []*yaml.Node) {
	var previous string
	for pair := range slices.Chunk(item.node.Content, 2) {
		name, settings := excerpt(pair[0].Value), pair[1]
		switch at := (origin{name, pair[0].Line}); {
		case slices.Contains(sections, name):
			r.addf(at, "%s is inside %s: %s", name, item.key, topAdvice)
		case r.standardName(inOurStyle(name), names) != "":
			r.addf(at, "%s stands beside the name %s: indent the settings further than the name", name, previous)
			return entries
		case !isNull(settings) && settings.Kind != yaml.MappingNode:
			r.addf(at, "%s is %s, but must hold keys or nothing: write \"%[1]s: {}\" under interfaces, or under upstreams for an upstream", name, describe(settings))
		default:
			content := append([]*yaml.Node{textNode(keyName, at.line), pair[0]}, settings.Content...)
			entries, previous = append(entries, &yaml.Node{Kind: yaml.MappingNode, Line: at.line, Content: content}), name
		}
	}
	return entries
}

// spellOutSection lets a value stand for a section that has only its main key, as in "log: debug".
func (r *reader) spellOutSection(section string, v value) value {
	if !isText(v.node) || section == sectionDefaults || lacksSpace.MatchString(v.node.Value) && !isListenAddress(v.node.Value) {
		return v
	}
	list, text := keysOf(section), strings.TrimSpace(v.node.Value)
	name := list[0].name
	for _, k := range list {
		if slices.Contains(k.choices, strings.ToLower(text)) {
			name = k.name
			break
		}
	}
	if section == sectionAPI { // It has two main keys, and a wrong guess would open a port.
		if isListenAddress(text) || bareNumber.MatchString(text) {
			name = "listen"
		} else if !strings.Contains(text, "/") {
			return v
		}
		r.presume(v.origin, origin{name, v.line}, fmt.Sprintf("api is %s, but must hold keys: write {%s: %s}", describe(v.node), name, quoted(text)))
	}
	return v.under(name)
}

// refuseManifest notes a Kubernetes object, which may hold the configuration but is not one.
func (r *reader) refuseManifest(root *yaml.Node) bool {
	given := keysIn(root)
	if !slices.Contains(given, "apiVersion") || !slices.Contains(given, "kind") {
		return false
	}
	var key string
	if n := slices.Index(given, "data"); n >= 0 && len(keysIn(root.Content[2*n+1])) == 1 {
		key = excerpt(keysIn(root.Content[2*n+1])[0])
	}
	r.addf(origin{line: root.Line}, "the file is a Kubernetes manifest: give only the text that the ConfigMap has under %s, as a pod that mounts it sees it",
		cmp.Or(key, "its key in data"))
	return true
}
