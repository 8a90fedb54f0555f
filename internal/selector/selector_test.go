package selector

import (
	"net/netip"
	"strings"
	"testing"
)

func TestInterfaces(t *testing.T) {
	patterns, err := ParseAll([]string{"lan*", "eth0"}, ParsePattern)
	if s := Interfaces(patterns); err != nil || !s.Selects("lan7") || !s.Selects("eth0") || s.Selects("eth01") || !Interfaces(nil).Selects("x") {
		t.Errorf("%v selects wrongly (%v)", s, err)
	}
	for _, text := range []string{"", "lan[", "a/b", "a b", strings.Repeat("x", 128)} {
		if _, err := ParsePattern(text); err == nil {
			t.Errorf("accepted %q", text)
		}
	}
}

func TestPrefixes(t *testing.T) {
	prefixes, err := ParseAll([]string{"ff3e::1/16", "ff05::2"}, ParseGroupPrefix)
	if err != nil {
		t.Fatal(err)
	}
	for text, want := range map[string]bool{"ff3e::9": true, "ff05::2": true, "ff05::3": false} {
		if a := netip.MustParseAddr(text); Prefixes(prefixes).Selects(a) != want || !Prefixes(nil).Selects(a) || Prefixes(nil).Contains(a) {
			t.Errorf("%s is selected wrongly", text)
		}
	}
	for _, text := range []string{"", "224.0.0.0/4", "2001:db8::/32", "ff00::/129"} {
		if _, err := ParseGroupPrefix(text); err == nil {
			t.Errorf("accepted %q", text)
		}
	}
}

func TestAnXStandsForEveryScope(t *testing.T) {
	prefixes, err := ParseGroupPrefixes("FF3X::/32")
	if err != nil {
		t.Fatal(err)
	}
	for text, want := range map[string]bool{"ff30::1": true, "ff35::1": true, "ff3f::1": true, "ff3e:30:2001:db8::1": false, "ff1e::1": false} {
		if prefixes.Contains(netip.MustParseAddr(text)) != want {
			t.Errorf("%s is selected wrongly", text)
		}
	}
	for _, text := range []string{"ff3x", "ff3x::/200", "fe8x::/16", "ffx3::/16"} {
		if _, err := ParseGroupPrefixes(text); err == nil || !strings.Contains(err.Error(), text) {
			t.Errorf("%q gives the error %v", text, err)
		}
	}
}

func TestSplitListSparesCommasInGlobs(t *testing.T) {
	if got, want := strings.Join(SplitList(`a,b[1,2],c\,d,`), "|"), `a|b[1,2]|c\,d|`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
