// Package selector picks interfaces by name or glob, and addresses by prefix.
package selector

import (
	"errors"
	"fmt"
	"net/netip"
	"path"
	"slices"
	"strings"
)

// Pattern is an interface name, or a glob in the syntax of path.Match.
type Pattern string

// ParsePattern validates a name or glob.
func ParsePattern(text string) (Pattern, error) {
	const maxNameLength = 127 // of an alternative name: ALTIFNAMSIZ, less the terminator
	pattern := Pattern(text)
	if text == "" {
		return "", errors.New("the interface name is empty")
	}
	switch _, err := path.Match(text, ""); {
	case !isPrintable(text) && (err != nil || !pattern.IsGlob()): // a name as the kernel has it
		pattern = Pattern(ShownName(text))
	case err != nil:
		return "", fmt.Errorf("%q is not a valid glob: use *, ? and [a-z]", text)
	}
	if strings.ContainsAny(text, "/ \t\r\n") {
		return "", fmt.Errorf("%q cannot name an interface: it holds a slash or white space", text)
	}
	if !pattern.IsGlob() && len(kernelName(text)) > maxNameLength {
		return "", fmt.Errorf("%q cannot name an interface: Linux allows %d characters", text, maxNameLength)
	}
	return pattern, nil
}

// IsGlob reports whether p can match more than one name.
func (p Pattern) IsGlob() bool { return strings.ContainsAny(string(p), `*?[\`) }

// Matches reports whether p selects the named interface. A glob may match the name as it
// is shown, or as the kernel has it.
func (p Pattern) Matches(name string) bool {
	matched, _ := path.Match(string(p), name) // ParsePattern has ruled out an error
	if !matched && strings.Contains(name, "%") {
		matched, _ = path.Match(string(p), kernelName(name))
	}
	return matched || string(p) == name
}

// Interfaces selects the names that match any of its patterns, or all if empty.
type Interfaces []Pattern

// Selects reports whether the named interface is selected.
func (s Interfaces) Selects(name string) bool {
	for _, pattern := range s {
		if pattern.Matches(name) {
			return true
		}
	}
	return len(s) == 0
}

// ParseAddress reads an IPv6 address without a zone.
func ParseAddress(text string) (netip.Addr, error) {
	address, err := netip.ParseAddr(text)
	if err != nil || !address.Is6() || address.Zone() != "" {
		return netip.Addr{}, fmt.Errorf("%q is not an IPv6 address without a zone", text)
	}
	return address, nil
}

// Prefixes is a set of IPv6 addresses.
type Prefixes []netip.Prefix

// ParsePrefix reads an IPv6 prefix. A bare address stands for itself alone.
func ParsePrefix(text string) (netip.Prefix, error) {
	full := text
	if !strings.Contains(text, "/") {
		full += "/128"
	}
	prefix, err := netip.ParsePrefix(full)
	if err != nil || !prefix.Addr().Is6() {
		return netip.Prefix{}, fmt.Errorf("%q is not an IPv6 address or prefix", text)
	}
	return prefix.Masked(), nil
}

// ParseGroupPrefix is ParsePrefix for a prefix that must hold multicast addresses.
func ParseGroupPrefix(text string) (netip.Prefix, error) {
	prefix, err := ParsePrefix(text)
	if err == nil && !prefix.Overlaps(netip.MustParsePrefix("ff00::/8")) {
		return netip.Prefix{}, fmt.Errorf("%q holds no multicast address: groups are in ff00::/8", text)
	}
	return prefix, err
}

// ParseSourcePrefix is ParsePrefix for a prefix that must hold unicast addresses.
func ParseSourcePrefix(text string) (netip.Prefix, error) {
	prefix, err := ParsePrefix(text)
	if err == nil && prefix.Bits() >= 8 && prefix.Addr().IsMulticast() {
		return netip.Prefix{}, fmt.Errorf("%q is multicast, but sources are unicast addresses", text)
	}
	return prefix, err
}

// Contains reports whether any prefix holds address.
func (s Prefixes) Contains(address netip.Addr) bool {
	for _, prefix := range s {
		if prefix.Contains(address) {
			return true
		}
	}
	return false
}

// Selects is Contains, except that an empty set selects everything.
func (s Prefixes) Selects(address netip.Addr) bool { return len(s) == 0 || s.Contains(address) }

// ParseAll applies parse to each text, and stops at the first error.
func ParseAll[T any](texts []string, parse func(string) (T, error)) ([]T, error) {
	values := make([]T, 0, len(texts))
	for _, text := range texts {
		value, err := parse(text)
		if err != nil {
			return nil, err
		}
		values = append(values, value)
	}
	return values, nil
}

// ParseGroupPrefixes is ParseGroupPrefix, but also reads an x in the place of the
// scope, as in ff3x::/32 (RFC 4607). That gives one prefix for each scope.
func ParseGroupPrefixes(text string) (Prefixes, error) {
	const scopeAt = len("ff3")
	if len(text) <= scopeAt+1 || !strings.EqualFold(text[scopeAt:scopeAt+2], "x:") {
		return ParseAll([]string{text}, ParseGroupPrefix)
	}
	var prefixes Prefixes
	for _, scope := range "0123456789abcdef" {
		prefix, err := ParseGroupPrefix(text[:scopeAt] + string(scope) + text[scopeAt+1:])
		if err != nil {
			return nil, fmt.Errorf("%q is not a multicast address or prefix", text)
		}
		prefixes = append(prefixes, prefix)
	}
	return slices.Compact(prefixes), nil
}

// CutZone takes the zone out of an address or prefix, such as ff02::fb%lan0 or
// ff02::%lan0/16 (RFC 4007 section 11.7). An empty zone is left in, to be refused as a typing error.
func CutZone(text string) (rest, zone string) {
	address, after, _ := strings.Cut(text, "%")
	zone, _, _ = strings.Cut(after, "/")
	if zone == "" {
		return text, ""
	}
	return address + after[len(zone):], zone
}

// SplitList splits a list at its commas, except those in a glob's brackets or after a backslash.
func SplitList(text string) []string {
	var items []string
	start, inBrackets := 0, false
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '\\':
			i++
		case c == '[' || c == ']':
			inBrackets = c == '['
		case c == ',' && !inBrackets:
			items, start = append(items, text[start:i]), i+1
		}
	}
	return append(items, text[start:])
}
