//go:build guest

package main

import (
	"errors"
	"os"
	"os/exec"
	"strings"
	"testing"
)

func TestTheGuestHasWhatTestsNeed(t *testing.T) {
	if !runningKernelWillDo() {
		t.Error("MRT6 or pim6d is missing")
	}
	if os.Geteuid() != 0 {
		t.Errorf("running as user %d, want root", os.Geteuid())
	}
	if !exists("guest_test.go") || !exists("../../go.mod") {
		t.Error("the working directory is not the package's, inside the repository")
	}
	if !isStaticProgram(os.Getenv("MLD_AGENT_BINARY")) {
		t.Errorf("MLD_AGENT_BINARY=%q names no static program", os.Getenv("MLD_AGENT_BINARY"))
	}
}

// Inside the guest the running kernel will do, so a runner started here must boot no other.
func TestTheRunningKernelIsUsedWhenItWillDo(t *testing.T) {
	cmd := exec.Command("../../bin/tools/guest", "sh", "-c", `echo "$MLD_WORD $1"; ip -brief link; exit 7`, "sh", "two words")
	cmd.Env = append(os.Environ(), "MLD_GUEST=", "MLD_WORD=passed")
	output, err := cmd.CombinedOutput()
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || exit.ExitCode() != 7 {
		t.Errorf("the runner ended with %v, want status 7", err)
	}
	if text := string(output); !strings.HasPrefix(text, "passed two words\n") || !strings.Contains(text, "LOOPBACK,UP") {
		t.Errorf("output = %q, want the words and a loopback interface that is up", text)
	}
}
