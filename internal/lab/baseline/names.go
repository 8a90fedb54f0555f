package baseline

import (
	"encoding/json"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// Fields returns the path of every field in one or more JSON values, such as ".groups[].mode",
// each with the prefix in front.
func Fields(tb testing.TB, prefix, output string) (paths []string) {
	tb.Helper()
	for decoder := json.NewDecoder(strings.NewReader(output)); decoder.More(); {
		var value any
		if err := decoder.Decode(&value); err != nil {
			tb.Fatalf("%q is not JSON: %v", output, err)
		}
		paths = append(paths, fieldsBelow(prefix, value)...)
	}
	return paths
}

func fieldsBelow(path string, value any) (paths []string) {
	switch value := value.(type) {
	case map[string]any:
		for name, field := range value {
			paths = append(paths, path+"."+name)
			paths = append(paths, fieldsBelow(path+"."+name, field)...)
		}
	case []any:
		for _, item := range value {
			paths = append(paths, fieldsBelow(path+"[]", item)...)
		}
	}
	return paths
}

// The parts of the help that cobra prints.
var (
	commandSection = regexp.MustCompile(`(?m)^.*Commands:\n(?:  .*\n)+`)
	commandLine    = regexp.MustCompile(`(?m)^  (\S+)`)
	flagLine       = regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--[\w-]+)`)
)

// Flags returns a command and all commands below it, each alone and with each flag of its help.
// A shorthand is listed with its flag, so that it cannot pass to another flag unnoticed.
func Flags(help func(command []string) string, command ...string) []string {
	name := strings.Join(command, " ")
	names := []string{name}
	_, usage, _ := strings.Cut(help(command), "Usage:\n")
	_, flags, _ := strings.Cut(usage, "Flags:\n")
	for _, match := range flagLine.FindAllStringSubmatch(flags, -1) {
		shorthand, flag := match[1], match[2]
		names = append(names, name+" "+flag)
		if shorthand != "" {
			names = append(names, name+" "+flag+" "+shorthand)
		}
	}
	for _, section := range commandSection.FindAllString(usage, -1) {
		for _, match := range commandLine.FindAllStringSubmatch(section, -1) {
			names = append(names, Flags(help, append(slices.Clone(command), match[1])...)...)
		}
	}
	return names
}

// Metric returns a metric's name alone and with each label, so that a new label is only an addition.
func Metric(name string, labels []string) []string {
	names := []string{name}
	for _, label := range labels {
		names = append(names, name+"{"+label+"}")
	}
	return names
}
