package selector

import "testing"

func TestShownNamesAreTextAndSelectTheirInterface(t *testing.T) {
	for name, want := range map[string]string{
		"lan0": "lan0", "läñ0": "läñ0", "lan[1]": "lan[1]", "lan\uFFFD": "lan\uFFFD",
		"lan\xfe": "lan%FE", "lan\xff": "lan%FF", "a\x1b[2J": "a%1B%5B2J", "\u202ea\u009b": "%E2%80%AEa%C2%9B",
	} {
		shown := ShownName(name)
		if shown != want || kernelName(shown) != name {
			t.Errorf("%q is shown as %q, want %q", name, shown, want)
		}
		for _, text := range []string{name, shown} {
			if pattern, err := ParsePattern(text); err != nil || !pattern.Matches(shown) || pattern.Matches("lan%FD") {
				t.Errorf("%q as a pattern for %q: %q, %v", text, shown, pattern, err)
			}
		}
	}
	for _, glob := range []Pattern{"lan?", "lan%F*", "*\xff"} {
		if !glob.Matches("lan%FF") {
			t.Errorf("%q does not match", glob)
		}
	}
}
