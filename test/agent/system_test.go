//go:build netns

package agent_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/test/harness"
)

func TestInterfacesBeyondTheDescriptorLimitWaitAndSayWhy(t *testing.T) {
	t.Parallel()
	const links, fit = 150, 96
	router, hosts := harness.Namespace(t), harness.Namespace(t)
	for n := range links {
		name := fmt.Sprintf("lan%03d", n)
		harness.Connect(t, harness.End(router, name, routerAddress), harness.End(hosts, name, hostAddress))
	}
	file, socket := harness.WriteConfig(t, `interfaces: [{name: "lan*"}]`), harness.SocketPath(t)
	process := harness.Start(t, router, "prlimit", "--nofile=256:256",
		harness.Binary(t), "run", "--forwarding=off", "--socket", socket, "--config", file.Path)
	process.WaitLog("ready")
	process.WaitLog("raise LimitNOFILE")
	agent := &harness.Agent{Process: process, Socket: socket}
	waitFor := func(up, refused int) {
		t.Helper()
		harness.Eventually(t, fmt.Sprint(up, " interfaces up and ", refused, " refused"), func() bool {
			var gotUp, gotRefused int
			for _, i := range agent.Interfaces() {
				if client.State(i.GetStatus().GetState()) == client.StateUp {
					gotUp++
				} else if strings.Contains(i.GetStatus().GetDetail(), "limit of 256 open files") {
					gotRefused++
				}
			}
			return gotUp == up && gotRefused == refused
		})
	}
	waitFor(fit, links-fit)
	agent.CLI("reload")
	file.Reload(agent, `interfaces: [{name: "lan1*"}]`)
	waitFor(50, 0)
}

func TestLostSocketComesBack(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	directory := filepath.Dir(r.Socket)
	t.Cleanup(func() { _ = os.RemoveAll(directory + ".old") })
	for _, lose := range []func() error{
		func() error { return os.Remove(r.Socket) },
		func() error { return os.RemoveAll(directory) },
		func() error { return os.Rename(directory, directory+".old") },
	} {
		harness.Check(t, lose())
		harness.Eventually(t, "the socket", func() bool {
			info, err := os.Stat(r.Socket)
			return err == nil && info.Mode().Perm() == 0o660
		})
		r.CLI("show", "interfaces")
	}
	r.WaitLog("has been made again")
	harness.Join(t, r.host, group)
	r.WaitView(anySource) // A subscriber from before is still served.
	r.Stop()
	if _, err := os.Stat(r.Socket); err == nil {
		t.Error("the socket outlasts its agent")
	}
}

func TestSecondAgentWarnsAndKeepsItsSocket(t *testing.T) {
	t.Parallel()
	const warning = "another agent runs on this interface"
	router := harness.Namespace(t)
	cable(t, router, "lan0", routerAddress)
	cable(t, router, "lan1", routerAddress)
	first := start(t, router, "--interface=lan0", "--metrics-listen="+harness.MetricsAddress)
	harness.Check(t, first.Signal(syscall.SIGSTOP)) // so that the second is the one to make the socket
	harness.Check(t, os.RemoveAll(filepath.Dir(first.Socket)))
	process := harness.Start(t, router, harness.Binary(t), "run", "--forwarding=off", "--interface=lan*", "--socket", first.Socket)
	second := &harness.Agent{Process: process, Socket: first.Socket}
	second.WaitLog("ready")
	second.WaitLog(warning)
	harness.Check(t, first.Signal(syscall.SIGCONT))
	first.WaitLog("another process is listening")
	wantHealth(t, router, "/readyz", http.StatusServiceUnavailable, "deleted or replaced")
	problems := func(name string) int { return len(second.Interfaces(name)[0].GetProblems()) }
	if problems("lan0") != 1 || problems("lan1") != 0 || strings.Contains(first.Log(), warning) {
		t.Errorf("the second agent shows %v", second.Interfaces())
	}

	first.Stop()
	second.CLI("show", "interfaces")
	harness.Eventually(t, "the warning to end", func() bool { return problems("lan0") == 0 })
}
