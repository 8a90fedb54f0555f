//go:build guest

package shipped

import (
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/mld-agent/mld-agent/test/harness"
)

// podman keeps its images and containers in a directory of the test's.
type podman struct {
	t    *testing.T
	argv []string
}

func newPodman(t *testing.T) podman {
	t.Helper()
	dir := filepath.Dir(harness.SocketPath(t))
	p := podman{t, []string{
		"podman", "--root=" + dir + "/root", "--runroot=" + dir + "/run", "--storage-driver=vfs",
		"--cgroup-manager=cgroupfs", "--events-backend=none", "--runtime=crun",
	}}
	t.Cleanup(func() { p.run("rm", "--all", "--force", "--time=0") })
	p.run("load", "--input="+artifact(t, "image-ARCH.tar"))
	return p
}

func (p podman) run(args ...string) string {
	p.t.Helper()
	return run(p.t, slices.Concat(p.argv, args)...)
}

// start runs the image in the router's namespace, confined as the Compose files have it.
func (p podman) start(s *site, name string, flags []string, command ...string) {
	p.t.Helper()
	p.run(slices.Concat([]string{
		"run", "--detach", "--name=" + name, "--pull=never", "--network=ns:" + s.namespacePath(), "--log-driver=k8s-file",
		"--read-only", "--read-only-tmpfs=false", "--cap-drop=ALL", "--security-opt=no-new-privileges",
	}, flags, []string{"mld-agent:" + runtime.GOARCH}, command)...)
	p.t.Cleanup(func() {
		if p.t.Failed() {
			log, _ := try(exec.Command(p.argv[0], slices.Concat(p.argv[1:], []string{"logs", name})...))
			p.t.Log(log)
		}
	})
}

func TestImageForwards(t *testing.T) {
	s, p := newSite(t), newPodman(t)
	p.start(s, "agent", []string{"--cap-add=NET_RAW,NET_ADMIN", "--env=MLD_AGENT_INTERFACE=wan0 lan0"})
	harness.Join(t, s.host, group)
	s.waitFlow()
	p.run("healthcheck", "run", "agent")
	p.run("stop", "agent")
	wantText(t, "status "+p.run("wait", "agent"), "status 0")
	s.waitSilence()
}

// The sidecars get their commands, capabilities and mounts from the Compose file.
func TestImageFeedsPim6d(t *testing.T) {
	text, err := os.ReadFile(repository + "/deploy/container/compose-frr.yaml")
	harness.Check(t, err)
	var compose struct {
		Services map[string]struct {
			Command, Volumes []string
			Capabilities     []string `yaml:"cap_add"`
			Groups           []string `yaml:"group_add"`
		}
	}
	harness.Check(t, yaml.Unmarshal(text, &compose))
	vtyGroup, err := user.LookupGroup("frrvty")
	harness.Check(t, err)

	s, p := newSite(t), newPodman(t)
	frr := harness.StartFRR(t, s.router, pim6dConfig)
	for _, name := range []string{"agent", "feed"} {
		var flags []string
		service := compose.Services[name]
		for _, capability := range service.Capabilities {
			flags = append(flags, "--cap-add="+capability)
		}
		for range service.Groups {
			flags = append(flags, "--group-add="+vtyGroup.Gid)
		}
		for _, volume := range service.Volumes {
			flags = append(flags, "--volume="+strings.Replace(volume, "vty:", filepath.Dir(frr.VTYPath())+":", 1))
		}
		p.start(s, name, flags, service.Command...)
	}
	listener := harness.Join(t, s.host, group)
	s.waitFlow()
	wantText(t, frr.Run("show running-config"), "ipv6 mld static-group "+group)
	wantText(t, p.run("exec", "feed", "/usr/bin/mld-agent", "frr", "status"), "in sync")
	listener.Leave()
	s.waitSilence()
}
