package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestCheckAndRunReportOnAFile(t *testing.T) {
	dir := t.TempDir()
	for name, text := range map[string]string{"good": "interfaces: [lan0]\n", "bad": "interfaces:\n- name: lan0\n  version: 3\n  pasive: true\n"} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	t.Chdir(dir)
	const problems = "bad:3: version is 3, but must be from 1 to 2\nbad:4: unknown key \"pasive\""
	for _, test := range []struct {
		line           string
		exit           int
		stdout, stderr string
	}{
		{"check good", 0, "good is valid\n", ""},
		{"check good --print --robustness 5", 0, "  - name: lan0\n    version: 2\n    robustness-variable: 5\n", ""},
		{"check good --json", 0, `{"valid":true,"errors":[],"config":{`, ""},
		{"check bad", exitFailure, "", problems},
		{"check bad --json", exitFailure, `{"valid":false,"errors":[{"file":"bad","line":3,"key":"version","message":`, "bad is not valid"},
		{"check absent", exitFailure, "", "open absent: no such file"},
		{"check", exitUsage, "", "accepts 1 arg"},
		{"run --config bad", exitFailure, "", problems},
		{"run --config good --query-interval 9", exitUsage, "", "--query-interval is 9, but must be from 1s to 31744s: it has no unit"},
	} {
		stdout, stderr, exit := runCommandLine(t, test.line)
		holds := func(got, want string) bool { return strings.Contains(got, want) && (got == "") == (want == "") }
		if exit != test.exit || !holds(stdout, test.stdout) || !holds(stderr, test.stderr) {
			t.Errorf("exit %d with %q and %q, want %+v", exit, stdout, stderr, test)
		}
	}
}
