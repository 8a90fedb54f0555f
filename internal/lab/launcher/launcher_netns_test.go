//go:build netns

package launcher_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/lab/launcher"
	"github.com/mld-agent/mld-agent/test/harness"
)

func start(t *testing.T, flags ...string) (*launcher.Agent, error) {
	t.Helper()
	options := launcher.Options{Binary: harness.Binary(t), Flags: flags, Patience: harness.Patience}
	return launcher.Start(t.Context(), harness.Namespace(t), options)
}

func TestAgentAnswersAtOnceAndCloseLeavesNothing(t *testing.T) {
	agent, err := start(t, "--interface=lan0", "--forwarding=off")
	harness.Check(t, err)
	defer agent.Close()
	c, err := client.New(agent.Socket)
	harness.Check(t, err)
	defer c.Close()
	harness.Check(t, c.CheckHealth(t.Context()))

	agent.Close()
	if _, err := os.Stat(filepath.Dir(agent.Socket)); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("looking for the socket's directory gives %v, want it gone", err)
	}
}

func TestFailedStartQuotesTheLog(t *testing.T) {
	_, err := start(t, "--no-such-flag")
	if err == nil || !strings.Contains(err.Error(), "ended while starting") || !strings.Contains(err.Error(), "--no-such-flag") {
		t.Errorf("got %v, want the agent's own complaint", err)
	}
}
