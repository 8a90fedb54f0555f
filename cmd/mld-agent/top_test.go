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
