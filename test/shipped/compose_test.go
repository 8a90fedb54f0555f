//go:build docker

package shipped

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/mld-agent/mld-agent/test/harness"
)

func composeCommand(file string, args ...string) *exec.Cmd {
	argv := []string{"docker", "compose"}
	if exec.Command("docker", "compose", "version").Run() != nil {
		argv = []string{"docker-compose"}
	}
	argv = slices.Concat(argv, []string{"-p", fmt.Sprint("mldtest", os.Getpid()), "-f", repository + "/deploy/container/" + file}, args)
	return exec.Command(argv[0], argv[1:]...)
}

func TestImagesHoldTheirArchitectures(t *testing.T) {
	for _, arch := range []string{"amd64", "arm64"} {
		wantText(t, run(t, "docker", "image", "inspect", "--format={{.Os}}/{{.Architecture}}", "mld-agent:"+arch), "linux/"+arch)
		wantText(t, run(t, "go", "version", "-m", artifact(t, "linux-"+arch+"/mld-agent")), "GOARCH="+arch, "CGO_ENABLED=0")
	}
}

func TestFRRComposeFileIsValid(t *testing.T) {
	cmd := composeCommand("compose-frr.yaml", "config")
	cmd.Env = append(os.Environ(), "FRR_IMAGE=frr", "FRR_CONFIG=/etc/frr", "FRRVTY_GID=102")
	wantText(t, succeed(t, cmd), "service:frr")
}

func TestCompose(t *testing.T) {
	compose := func(args ...string) string { return succeed(t, composeCommand("compose.yaml", args...)) }
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(compose("logs"))
		}
		compose("down", "--volumes")
	})
	compose("up", "--detach")
	router1, router2, subscriber := compose("ps", "-q", "router1"), compose("ps", "-q", "router2"), compose("ps", "-q", "subscriber")
	await := func(what, text string, argv ...string) {
		t.Helper()
		harness.Eventually(t, what, func() bool {
			output, _ := try(exec.Command("docker", argv...))
			return strings.Contains(output, text)
		})
	}
	interfaces := []string{"exec", router2, "mld-agent", "show", "interfaces", "--json"}

	await("the join at the subscriber", `{"op":"+","interface":"eth0","group":"ff1e::1","source":"*"`, "logs", subscriber)
	await("router 1 to be the querier", `"querier":"fe80::ff:fe00:1"`, interfaces...)
	await("the health check to pass", "=healthy", "inspect", "--format=={{.State.Health.Status}}", router1)

	run(t, "docker", "stop", router1)
	wantText(t, run(t, "docker", "inspect", "--format=status {{.State.ExitCode}}.", router1), "status 0.")
	await("router 2 to take over", `"querier":"fe80::ff:fe00:2"`, interfaces...)

	network := fmt.Sprint("mldtest", os.Getpid(), "-more")
	run(t, "docker", "network", "create", "--internal", "--ipv6", "--subnet=fd6d:6c64:ffff::/64", network)
	t.Cleanup(func() {
		_, _ = try(exec.Command("docker", "network", "disconnect", network, router2))
		run(t, "docker", "network", "rm", network)
	})
	run(t, "docker", "network", "connect", network, router2)
	await("MLD on the new network", `"is_querier":true`, append(interfaces, "--interface=eth1")...)

	if events := run(t, "docker", "logs", subscriber); strings.Contains(events, `"op":"-"`) {
		t.Errorf("the takeover lost the listener:\n%s", events)
	}
	compose("stop", "listener")
	await("the leave at the subscriber", `{"op":"-","interface":"eth0","group":"ff1e::1"`, "logs", subscriber)
}
