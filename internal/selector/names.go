package selector

import (
	"fmt"
	"net/url"
	"strings"
	"unicode"
	"unicode/utf8"
)

// ShownName returns the name by which the agent knows an interface. Linux allows almost any
// bytes in one. A name that is not printable text gets %XX in place of each such byte, and of
// each that would make it a glob or a list. Linux allows no % in a name, so no two become one.
func ShownName(name string) string {
	if isPrintable(name) {
		return name
	}
	var shown strings.Builder
	for name != "" {
		_, size := utf8.DecodeRuneInString(name)
		character := name[:size]
		name = name[size:]
		if isPrintable(character) && !strings.ContainsAny(character, `%*?[]\,`) {
			shown.WriteString(character)
			continue
		}
		for _, b := range []byte(character) {
			fmt.Fprintf(&shown, "%%%02X", b)
		}
	}
	return shown.String()
}

// kernelName undoes ShownName.
func kernelName(shown string) string {
	if name, err := url.PathUnescape(shown); err == nil {
		return name
	}
	return shown
}

func isPrintable(text string) bool {
	return utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) })
}
