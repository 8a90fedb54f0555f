//go:build netns

package agent_test

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/server/certtest"
	"github.com/mld-agent/mld-agent/test/harness"
)

// apiAddress is on the loopback of the test's own namespace.
const apiAddress = "[::1]:7447"

// wantCommand runs a command line beside the agent, and requires its exit status and a text in its output.
func (r *rig) wantCommand(t *testing.T, line string, flags []string, status int, text string) {
	t.Helper()
	p := harness.Start(t, r.lan0.Namespace, harness.Binary(t), slices.Concat(strings.Fields(line), flags)...)
	harness.WantFailure(t, p, status, text)
}

func TestCommandsOverMutualTLS(t *testing.T) {
	t.Parallel()
	ca := certtest.NewCA(t)
	own := ca.Server()
	r := newRig(t, "--listen", apiAddress, "--tls-cert", own.CertFile, "--tls-key", own.KeyFile, "--tls-client-ca", ca.CertFile)
	as := func(who *certtest.Identity) []string {
		return []string{"--address", apiAddress, "--tls-ca", ca.CertFile, "--tls-cert", who.CertFile, "--tls-key", who.KeyFile}
	}
	operator := as(ca.Client(time.Hour))
	harness.Join(t, r.host, group)
	r.WaitView(anySource)
	r.wantCommand(t, "show groups", operator, 0, group)
	harness.Start(t, r.lan0.Namespace, harness.Binary(t), append([]string{"watch"}, operator...)...).WaitLog("+ " + anySource)
	for _, write := range []string{"clear groups", "clear statistics", "reload", "join -i lan0 " + otherGroup} {
		r.wantCommand(t, write, operator, 1, "TCP clients are read-only")
	}
	r.wantCommand(t, "show groups", as(certtest.NewCA(t).Client(time.Hour)), 1, "cannot reach the agent at "+apiAddress)
	r.WaitLog("unknown authority")
	r.wantCommand(t, "show groups --insecure-plaintext --address "+apiAddress, nil, 1, "cannot reach the agent at "+apiAddress)
	r.WaitEvents("+ " + anySource)
	r.Stop()
}

func TestPlaintextAndWritesNeedTheirFlags(t *testing.T) {
	t.Parallel()
	harness.WantFailure(t, run(t, harness.SocketPath(t), "-i", "lan0", "--forwarding=off", "--listen", apiAddress), 2, "needs mutual TLS")
	r := newRig(t, "--listen", apiAddress, "--insecure-plaintext", "--tcp-write")
	r.WaitLog("without TLS")
	r.wantCommand(t, "clear statistics --insecure-plaintext --address "+apiAddress, nil, 0, "cleared the counters of 1 interface")
}

func TestListenersClearAndReloadCommands(t *testing.T) {
	t.Parallel()
	const settings = "defaults:\n  explicit-tracking: true\n"
	file := harness.WriteConfig(t, settings)
	r := newRig(t, file.Flag())
	socket := []string{"--socket", r.Socket}
	harness.Join(t, r.host, group)
	r.WaitView(anySource)
	row := regexp.MustCompile(`lan0 +` + group + ` +` + hostAddress + ` +any source`)
	if got := r.CLI("show", "listeners", "--group", group); !row.MatchString(got) {
		t.Errorf("show listeners:\n%s", got)
	}
	if r.Interfaces()[0].GetListeners() == 0 {
		t.Error("the interface counts no listener")
	}

	r.wantCommand(t, "clear groups -i eth9", socket, 1, "no interface of the agent matches eth9")
	r.wantCommand(t, "clear groups -g "+group, socket, 0, "cleared 1 group on 1 interface")
	r.WaitEvents("+ "+anySource, "- "+anySource+": cleared", "+ "+anySource)

	harness.Check(t, os.WriteFile(file.Path, []byte(settings+"  pasive: true\n"), 0o600))
	r.wantCommand(t, "reload", socket, 1, "pasive")
	harness.Check(t, os.WriteFile(file.Path, []byte(settings+"  deny: [{groups: ['"+group+"']}]\n"), 0o600))
	r.wantCommand(t, "reload", socket, 0, "reloaded")
	r.WaitEvents("+ "+anySource, "- "+anySource+": cleared", "+ "+anySource, "- "+anySource+": policy")
	r.wantCommand(t, "join -i lan0 "+group, socket, 1, "forbid")
}
