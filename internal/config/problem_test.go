package config

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"
)

// wantLines requires an error with one line for each text, which holds it.
func wantLines(t *testing.T, err error, want ...string) {
	t.Helper()
	lines := strings.Split(fmt.Sprint(err), "\n")
	for n := range want {
		if len(lines) != len(want) || !strings.Contains(lines[n], want[n]) {
			t.Fatalf("got:\n%v\nwant:\n%s", err, strings.Join(want, "\n"))
		}
	}
}

// faultyKeys holds keys of an entry, which start on line 3, and their one problem.
var faultyKeys = map[string]string{
	"version: 258":                             "f:3: version is 258, but must be from 1 to 2",
	"max-groups: 1,000":                        "from 1 to 16777216: write a whole number",
	"max-groups:":                              "max-groups is empty, but must be from 1",
	"max-groups: [1]":                          "max-groups is a list",
	"query-interval: 125":                      "from 1s to 31744s: it has no unit, as in 125s",
	"query-interval: 1 25s":                    "write a number and a unit",
	"query-interval: 5s":                       "f:3: query-max-response-time (10s) must be shorter than query-interval (5s) (on a)",
	"startup-query-count: -1":                  "from 1 to 255, or auto",
	"router-discovery-interval: 3s":            "from 4s to 180s",
	"passive: maybe":                           "must be true or false",
	"passive: “true”":                          "use straight quotes",
	"passive: tru\xe9":                         "save the file as UTF-8",
	"scope-boundary: 2":                        "from 3 to 14",
	"query-intervall: 9s":                      `f:3: unknown key "query-intervall" in an item of interfaces: did you mean "query-interval"?`,
	"Fast_Leave: true":                         `did you mean "fast-leave"?`,
	"query-response-interval: 1s":              `did you mean "query-max-response-time"?`,
	"graceful-restart: true":                   "it belongs in forwarding",
	"passive: true\npassive: false":            "f:4: passive is given twice: first on line 3",
	"version: 1\nignore-v1: true":              "f:4: ignore-v1 must be false",
	"version: 1\nquery-max-response-time: 66s": "at most 65.535s in MLDv1",
	"deny:":                                                         "write [] for none",
	"deny: [{}]":                                                    "neither groups nor sources",
	"deny: [{groups: []}]":                                          "groups is an empty list",
	"deny: [{group: ff1e::1}]":                                      `did you mean "groups"?`,
	"deny: [{groups: 239.0.0.0/8}]":                                 "must be an IPv6 prefix in ff00::/8",
	"deny: [{groups: ff1e::1/16}]":                                  `write "ff1e::/16" or "ff1e::1"`,
	"deny: [{sources: ff1e::1}]":                                    "must be a unicast IPv6 prefix",
	"deny: [{sources: [::/0]}]":                                     `in quotes: "::/0"`,
	"ssm-map: [{groups: ff3e::/32}]":                                "an item of ssm-map has no sources",
	"static-group: [{group-addr: 1::1}]":                            "must be an IPv6 multicast address",
	"static-group:\n- group-addr: ff3e::1":                          "f:4: static-group (*, ff3e::1) is in the ssm-range",
	"static-group:\n- group-addr: ff1e::1\n  source-addr: *":        "f:5: not valid YAML",
	"static-group: {group-addr: ff15::1}\nscope-boundary: site":     "stopped by scope-boundary 5",
	"static-group: {group-addr: ff1e::1}\nallow: {groups: ff1e::2}": "forbidden by allow or deny",
	"static-group: [{group-addr: ff1e::1}, {group-addr: ff1e::2}]\nmax-groups: 1": "has 2 groups, but max-groups is 1",
}

var faultyFiles = map[string]string{
	"":                                                   "f: no interface given",
	"hello":                                              "f:1: the file is hello, but must hold keys",
	"interface: [a]":                                     `did you mean "interfaces"?`,
	"interfaces: [a]\nquery-interval: 9s":                "it belongs in defaults",
	"interfaces: [{passive: true}]":                      "has no name",
	"interfaces:\n- name:a":                              "put a space after a key's colon",
	"interfaces: {name: 'a,b'}":                          "an entry of its own",
	"interfaces:\n- a\n- a":                              "f:3: a is given twice in interfaces: first on line 2",
	"interfaces: [a]\nupstreams: [a]":                    "both as an upstream and as an interface",
	"upstreams: [wan*]":                                  "an upstream needs a name",
	"upstreams: [{name: a, passive: true}]":              "it does not apply to an upstream",
	"interfaces: [a]\napi: {listen: ':1'}":               "f:2: listen needs mutual TLS",
	"interfaces: [a]\nmetrics: {listen: 9000}":           "must be HOST:PORT",
	"interfaces: [a]\n---\ninterfaces: [b]":              "f:3: a second YAML document",
	"interfaces:\n-\ta":                                  "indent with spaces",
	"interfaces: a\napi: {socket: '@a'}":                 "f:2: socket is \"@a\", but must be a path: an abstract socket",
	"interfaces:\n\t- a":                                 "f:2: not valid YAML: found character that cannot start any token: indent with spaces",
	"interfaces:\n - name: a\n  passive: true\n":         "f:3: not valid YAML",
	"interfaces:\n- a\n- *b\n- c":                        "f:3: not valid YAML: unknown anchor",
	"interfaces: &a [*a]":                                "nested more than 16 levels",
	"defaults: {query-interval: 5s}\ninterfaces: [a, b]": "f:1: query-max-response-time (10s) must be shorter",
	"interfaces: a\napi: {listen: ':1', insecure-plaintext: true, tls-key: k}":    "insecure-plaintext cannot go with",
	"defaults: {query-interval: 5s, query-max-response-time: 1}\ninterfaces: [a]": "it has no unit",
}

func inEntry(keys string) string {
	return "interfaces:\n- name: a\n  " + strings.ReplaceAll(keys, "\n", "\n  ") + "\n"
}

func TestProblemNamesLineKeyAndRange(t *testing.T) {
	check := func(text, want string) {
		t.Run(want, func(t *testing.T) {
			_, err := parse(t, text)
			wantLines(t, err, want)
		})
	}
	for keys, want := range faultyKeys {
		check(inEntry(keys), want)
	}
	for text, want := range faultyFiles {
		check(text, want)
	}
}

func TestEveryProblemIsReportedInOrder(t *testing.T) {
	_, err := parse(t, "log: {level: loud}\n"+inEntry("query-interval: 2s\npasive: true\nversion: 3"),
		"--robustness=0", "--upstream=w", "--upstream=w")
	wantLines(t, err, "--robustness is 0, but must be from 1 to 255", "--upstream w is given twice",
		"f:1: level is loud", "f:4: query-max-response-time", "f:5: unknown key", "f:6: version is 3")
}

func TestSocketPathMustFit(t *testing.T) {
	mustParse(t, "interfaces: a", "--socket", strings.Repeat("s", 107))
	_, err := parse(t, "interfaces: a", "--socket", strings.Repeat("s", 108))
	wantLines(t, err, "Linux allows a socket 107 bytes")
}

func TestHugeFilesAreRefused(t *testing.T) {
	bomb := "a0: &a0 [x, x]\n"
	for n := range 12 {
		bomb += fmt.Sprintf("a%d: &a%[1]d [%s]\n", n+1, strings.Repeat(fmt.Sprintf("*a%d,", n), 9))
	}
	for text, want := range map[string]string{
		strings.Repeat("#", maxFileSize+1):                "larger than 1 MiB",
		strings.Repeat("[", maxFileSize):                  "nested more than",
		strings.Repeat("[", 20) + strings.Repeat("]", 20): "nested more than",
		bomb: "with its aliases expanded",
		"interfaces: [" + strings.Repeat("a,", 5000) + "]": "has 5000 items",
	} {
		_, err := parse(t, text)
		wantLines(t, err, want)
	}
	_, err := new(Loader).Load("/dev/zero")
	wantLines(t, err, "larger than 1 MiB")
}

// FuzzParse requires problems or else settings, which must survive being printed and read again.
func FuzzParse(f *testing.F) {
	f.Add(read(f, goldenFile))
	f.Add(read(f, referenceFile))
	f.Add("interfaces: [&a {name: a, ssm-range: []}, {<<: *a, name: b}]")
	for keys := range faultyKeys {
		f.Add(inEntry(keys))
	}
	for text := range faultyFiles {
		f.Add(text)
	}
	for _, h := range fileHints {
		f.Add(h.faulty)
	}
	f.Fuzz(func(t *testing.T, text string) {
		c, err := parse(t, text)
		if err != nil {
			if invalid, ok := errors.AsType[*InvalidError](err); !ok || len(invalid.Problems) == 0 {
				t.Fatalf("got %#v, want problems", err)
			}
			return
		}
		printed, err := yaml.Marshal(c.Resolved())
		if err != nil {
			t.Fatal(err)
		}
		if len(printed) > maxFileSize {
			return
		}
		again := mustParse(t, string(printed))
		again.Interface = c.Interface // the defaults are printed into each entry
		wantSame(t, "the settings read again", again, c)
	})
}
