package main

import (
	"strings"
	"testing"
)

func TestTopWithoutATerminalSaysWhatToUse(t *testing.T) {
	stdout, stderr, exit := runCommandLine(t, "top --socket", cannedAgent{}.serve(t))
	if exit != exitFailure || stdout != "" || !strings.Contains(stderr, "show routes") || !strings.Contains(stderr, "watch") {
		t.Errorf("exit status %d, output %q, error %q", exit, stdout, stderr)
	}
}

func TestTopTakesGroupsAsArguments(t *testing.T) {
	// With good arguments it gets as far as looking for a terminal.
	for line, want := range map[string]int{"top ff1e::1 ff3x::/32": exitFailure, "top 2001:db8::a": exitUsage} {
		if _, stderr, exit := runCommandLine(t, line); exit != want {
			t.Errorf("%s exits with %d, want %d: %s", line, exit, want, stderr)
		}
	}
}
