package harness

import (
	"regexp"
	"testing"

	"github.com/mld-agent/mld-agent/internal/lab/frrlab"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
)

// FRR is a running zebra and pim6d. The test fails if pim6d ends without being told to.
type FRR struct {
	*frrlab.Router
	tb      testing.TB
	stopped *bool
}

// StartFRR runs FRR in ns until the test ends, and returns once pim6d has loaded config.
func StartFRR(tb testing.TB, ns *netlab.Namespace, config string) *FRR {
	tb.Helper()
	router, err := frrlab.Start(ns, config)
	Check(tb, err)
	f := &FRR{Router: router, tb: tb, stopped: new(bool)}
	tb.Cleanup(func() {
		defer router.Close()
		f.WantAlive()
		if tb.Failed() {
			tb.Logf("output of FRR:\n%s", mgmtdNoise.ReplaceAllString(router.Log(), ""))
		}
	})
	return f
}

// mgmtdNoise matches what is logged while zebra and mgmtd find each other.
var mgmtdNoise = regexp.MustCompile(`(?m)^.*(BE-client|NB_OP_CHANGE|MGMTD|NOCACHE).*\n`)

// For returns the same router for use in a subtest.
func (f *FRR) For(tb testing.TB) *FRR { return &FRR{Router: f.Router, tb: tb, stopped: f.stopped} }

// WantAlive requires that pim6d runs, unless the test has stopped it.
func (f *FRR) WantAlive() {
	f.tb.Helper()
	if !*f.stopped && !f.Pim6dRunning() {
		f.tb.Error("pim6d ended by itself")
	}
}

// State describes pim6d's config and trees, to explain a failure.
func (f *FRR) State() string {
	state, err := f.Router.Run("show running-config", "show ipv6 pim interface", "show ipv6 pim neighbor",
		"show ipv6 pim join", "show ipv6 pim upstream", "show ipv6 mroute")
	if err != nil {
		return state + err.Error()
	}
	return state
}

// Run gives pim6d the commands in one vty session, and returns their output.
func (f *FRR) Run(commands ...string) string {
	f.tb.Helper()
	output, err := f.Router.Run(commands...)
	Check(f.tb, err)
	return output
}

// Configure enters lines in configuration mode.
func (f *FRR) Configure(lines ...string) {
	f.tb.Helper()
	Check(f.tb, f.Router.Configure(lines...))
}

// Show decodes the output of a command that ends in "json" into result.
func (f *FRR) Show(command string, result any) {
	f.tb.Helper()
	Check(f.tb, f.Router.Show(command, result))
}

// WaitNeighbor waits until pim6d has a PIM neighbor with the given address on the interface.
func (f *FRR) WaitNeighbor(name, address string) {
	f.tb.Helper()
	Eventually(f.tb, "PIM neighbor "+address+" on "+name, func() bool {
		var neighbors map[string]map[string]any
		f.Show("show ipv6 pim neighbor json", &neighbors)
		return neighbors[name][address] != nil
	})
}

// StopPim6d stops pim6d with SIGTERM.
func (f *FRR) StopPim6d() {
	f.tb.Helper()
	f.WantAlive()
	*f.stopped = true
	Check(f.tb, f.Router.StopPim6d())
}

// KillPim6d stops pim6d with SIGKILL.
func (f *FRR) KillPim6d() {
	f.tb.Helper()
	f.WantAlive()
	*f.stopped = true
	f.Router.KillPim6d()
}

// StartPim6d starts a stopped or killed pim6d, and returns once it has loaded its startup config.
func (f *FRR) StartPim6d() {
	f.tb.Helper()
	Check(f.tb, f.Router.StartPim6d())
	*f.stopped = false
}

// RestartPim6d is StopPim6d, then StartPim6d.
func (f *FRR) RestartPim6d() {
	f.tb.Helper()
	f.StopPim6d()
	f.StartPim6d()
}
