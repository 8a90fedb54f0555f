package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mld-agent/mld-agent/integrations/frr/staticgroup"
)

func TestFRRCommandRefusals(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, staticgroup.StateFile), []byte("mld-agent-frr-state 2\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	own := " --socket " + filepath.Join(dir, "agent") + " --vty " + filepath.Join(dir, "vty")
	for _, test := range []struct {
		line string
		exit int
		want string
	}{
		{"frr --method guess" + own, exitUsage, "--method must be"},
		{"frr --hold-time 0" + own, exitUsage, "must be positive"},
		{"frr --pathspace blue" + own, exitUsage, "not both"},
		{"frr --log-level loud" + own, exitUsage, "loud"},
		{"frr --metrics-listen 9741" + own, exitFailure, `cannot serve metrics on "9741"`},
		{"frr" + own, exitFailure, "newer mld-agent"},
		{"frr status", exitFailure, "the feed is not running"},
		{"frr status --json", exitFailure, `"in_sync":false`},
	} {
		stdout, stderr, exit := runCommandLine(t, test.line, "--state-dir", dir)
		if exit != test.exit || !strings.Contains(stdout+stderr, test.want) {
			t.Errorf("%s: exit %d with %q, want %d with %q", test.line, exit, stdout+stderr, test.exit, test.want)
		}
	}
}
