package config

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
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
	// faults counts the problems that leave a value unknown, which presumed ones do not.
	faults int
	// presumed holds the index of each presumed problem, by the origin that the mended value has.
	presumed map[origin]int
	// strays holds the settings that stand in the wrong section.
	strays layer
	// keys is the package's table of keys. The table refers to the reader's methods,
	// so they would form an initialization cycle if they used it directly.
	keys []*key
}

func (r *reader) addf(at origin, format string, args ...any) {
	r.faults++
	r.note(at, fmt.Sprintf(format, args...))
}

// presume notes a problem whose hint is a definite change. The caller reads on as if it were
// made, so that what would be the next error, at the origin mended, joins this message.
func (r *reader) presume(at, mended origin, message string) {
	r.presumed[mended] = r.note(at, message)
}

// note returns the index of the problem that holds the message.
func (r *reader) note(at origin, message string) int {
	if n, found := r.presumed[at]; found {
		delete(r.presumed, at)
		if !strings.HasSuffix(r.problems[n].Message, "?") {
			r.problems[n].Message += "."
		}
		r.problems[n].Message += " Also, " + message
		return n
	}
	problem := Problem{File: r.file, Line: at.line, Key: at.key, Message: message}
	if at.isFlag() {
		problem.File = ""
	}
	r.problems = append(r.problems, problem)
	return len(r.problems) - 1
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

func either(choices []string) string {
	last := len(choices) - 1
	if last == 0 {
		return choices[0]
	}
	return strings.Join(choices[:last], ", ") + " or " + choices[last]
}

// quoted returns a text in a form that YAML takes anywhere.
func quoted(text string) string { return strconv.Quote(excerpt(strings.TrimSpace(text))) }

// excerpt shortens a text that is too long to quote in a message.
func excerpt(text string) string {
	const length = 60
	if len(text) > length {
		return strings.ToValidUTF8(text[:length], "") + "..."
	}
	return text
}
