package harness

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// ConfigFile is an agent's configuration file.
type ConfigFile struct {
	Path string
	tb   testing.TB
}

// WriteConfig makes a configuration file that holds text.
func WriteConfig(tb testing.TB, text string) *ConfigFile {
	tb.Helper()
	f := &ConfigFile{filepath.Join(tb.TempDir(), "mld-agent.yaml"), tb}
	Check(tb, os.WriteFile(f.Path, []byte(text), 0o600))
	return f
}

// Flag returns the flag that gives an agent the file.
func (f *ConfigFile) Flag() string { return "--config=" + f.Path }

// Hangup rewrites the file, sends the agent SIGHUP, and reports whether it took the file.
func (f *ConfigFile) Hangup(agent *Agent, text string) (reloaded bool) {
	f.tb.Helper()
	Check(f.tb, os.WriteFile(f.Path, []byte(text), 0o600))
	before := len(agent.Log())
	Check(f.tb, agent.Signal(syscall.SIGHUP))
	Eventually(f.tb, "the outcome of the reload", func() bool { return strings.Contains(agent.Log()[before:], "reloaded") })
	return !strings.Contains(agent.Log()[before:], "not reloaded")
}

// Reload is Hangup for a file that the agent must take.
func (f *ConfigFile) Reload(agent *Agent, text string) {
	f.tb.Helper()
	if !f.Hangup(agent, text) {
		f.tb.Fatalf("the agent refused:\n%s", text)
	}
}
