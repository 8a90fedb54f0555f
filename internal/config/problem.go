package config

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

// Problem is one fault in a configuration.
type Problem struct {
	// File is empty for a fault in the flags.
	File string `json:"file,omitempty"`
	// Line is zero if the fault is on none in particular.
	Line int    `json:"line,omitempty"`
	Key  string `json:"key,omitempty"`
	// Message names the key, and says what is allowed.
	Message string `json:"message"`
}

func (p Problem) String() string {
	switch {
	case p.File == "":
		return p.Message
	case p.Line == 0:
		return fmt.Sprintf("%s: %s", p.File, p.Message)
	default:
		return fmt.Sprintf("%s:%d: %s", p.File, p.Line, p.Message)
	}
}

// InvalidError lists every fault of a configuration, in the order of their lines.
type InvalidError struct{ Problems []Problem }

func (e *InvalidError) Error() string {
	const shown = 100 // keeps a log line and an API reply small
	var lines []string
	for _, problem := range e.Problems[:min(len(e.Problems), shown)] {
		lines = append(lines, problem.String())
	}
	if more := len(e.Problems) - shown; more > 0 {
		lines = append(lines, fmt.Sprintf("and %d more", more))
	}
	return strings.Join(lines, "\n")
}

// origin is where a value was given: at a key of the file, or in a flag.
type origin struct {
	key  string // a flag has its dashes
	line int
}

func (o origin) isFlag() bool { return strings.HasPrefix(o.key, "--") && o.line == 0 }

// reader reads one configuration. It notes each problem and carries on, so that
// one run finds them all.
type reader struct {
	file     string
	problems []Problem
	// keys is the package's table of keys. The table refers to the reader's methods,
	// so they would form an initialization cycle if they used it directly.
	keys []*key
}

func (r *reader) addf(at origin, format string, args ...any) {
	problem := Problem{File: r.file, Line: at.line, Key: at.key, Message: fmt.Sprintf(format, args...)}
	if at.isFlag() {
		problem.File = ""
	}
	r.problems = append(r.problems, problem)
}

func (r *reader) err() error {
	if len(r.problems) == 0 {
		return nil
	}
	slices.SortStableFunc(r.problems, func(a, b Problem) int { return cmp.Compare(a.Line, b.Line) })
	seen := map[Problem]bool{} // an alias repeats the faults of its anchor
	return &InvalidError{slices.DeleteFunc(r.problems, func(p Problem) bool {
		repeated := seen[p]
		seen[p] = true
		return repeated
	})}
}

// unknownKey notes a key that is not among names, with a hint at what was meant.
func (r *reader) unknownKey(at origin, place string, names []string) {
	const fewNames = 10
	typed := strings.NewReplacer("_", "-", " ", "-").Replace(strings.ToLower(excerpt(at.key)))
	near, rightPlace := nearest(typed, names), ""
	for _, k := range r.keys {
		switch {
		case typed != k.name && typed != k.flag:
		case slices.Contains(names, k.name) && (typed == k.name || strings.HasPrefix(place, k.section) || k.section == sectionDefaults):
			near = k.name
		case !slices.Contains(names, typed):
			rightPlace = k.rightPlace()
		}
	}
	hint := "docs/configuration.md lists the keys"
	switch {
	case rightPlace != "":
		hint = "it belongs " + rightPlace
	case near != "":
		hint = fmt.Sprintf("did you mean %q?", near)
	case len(names) <= fewNames:
		hint = "it must be " + either(names)
	}
	r.addf(at, "unknown key %q in %s: %s", excerpt(at.key), place, hint)
}

// nearest returns the name that typed seems to misspell or shorten, or "" if there is none.
func nearest(typed string, names []string) (best string) {
	limit := max(2, len(typed)/3) + 1
	for _, name := range names {
		if distance := levenshtein.ComputeDistance(typed, name); distance < limit {
			best, limit = name, distance
		}
	}
	if n := slices.IndexFunc(names, func(name string) bool { return strings.Contains(name, typed) }); best == "" && n >= 0 && len(typed) > 3 {
		return names[n]
	}
	return best
}

func either(choices []string) string {
	last := len(choices) - 1
	return strings.Join(choices[:last], ", ") + " or " + choices[last]
}

// excerpt shortens a text that is too long to quote in a message.
func excerpt(text string) string {
	const length = 60
	if len(text) > length {
		return strings.ToValidUTF8(text[:length], "") + "..."
	}
	return text
}
