// Package frrlab runs FRR's mgmtd, zebra and pim6d, unmodified, in a netlab namespace. Each Router has an
// FRR path space of its own, so any number run side by side, and beside an installed FRR.
//
// Addresses and routes are the kernel's: set them through netlab. It needs root.
package frrlab

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/netlab"
)

const (
	programDir = "/usr/lib/frr"
	runRoot    = "/var/run/frr"
	stateRoot  = "/var/lib/frr"

	// patience bounds each wait for a daemon, which may be emulated on a busy machine.
	patience = time.Minute
)

// Router is FRR in one namespace. Starting, stopping and closing are for one goroutine
// at a time; commands may come from any.
type Router struct {
	// Pathspace is the name that FRR's programs take after -N.
	Pathspace string

	ns                  *netlab.Namespace
	account             account
	mgmtd, zebra, pim6d *netlab.Process
}

// Start turns on IPv6 forwarding in ns and starts the daemons. It returns once pim6d has loaded
// config, which may name interfaces that do not exist yet.
func Start(ns *netlab.Namespace, config string) (*Router, error) {
	account, err := lookUpAccount()
	if err != nil {
		return nil, err
	}
	r := &Router{Pathspace: "lab" + rand.Text()[:10], ns: ns, account: account}
	if err := r.start(config); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

func (r *Router) start(config string) (err error) {
	if err := errors.Join(
		r.account.makeDir(runRoot),
		r.account.makeDir(r.path("")),
		r.SetStartupConfig(config),
		r.ns.Sysctl("net/ipv6/conf/all/forwarding", "1"),
	); err != nil {
		return err
	}
	// Without mgmtd, zebra retries its notifications to it a hundred times a second.
	if r.mgmtd, err = r.spawn("mgmtd"); err != nil {
		return err
	}
	if err := r.await("mgmtd", r.mgmtd, func() error { return probe(r.path("mgmtd.vty")) }); err != nil {
		return err
	}
	if r.zebra, err = r.spawn("zebra"); err != nil {
		return err
	}
	// A pim6d that finds no zebra waits long before it tries again.
	if err := r.await("zebra", r.zebra, func() error { return probe(r.path("zserv.api")) }); err != nil {
		return err
	}
	return r.StartPim6d()
}

// StartPim6d starts a stopped or killed pim6d, and returns once it has loaded the startup config.
func (r *Router) StartPim6d() error {
	if r.Pim6dRunning() {
		return errors.New("pim6d is running already")
	}
	// As in a packaged FRR, pim6d starts bare and gets its config over the vty. If it read the file
	// itself it would do so before it knows any interface, and abort on a static group.
	config, err := r.StartupConfig()
	if err != nil {
		return err
	}
	if err := r.SetStartupConfig(""); err != nil {
		return err
	}
	if err := errors.Join(r.startBare(), r.SetStartupConfig(config)); err != nil {
		return err
	}
	return r.load(config)
}

func (r *Router) startBare() error {
	pim6d, err := r.spawn("pim6d", "--config_file", r.path("pim6d.conf"))
	if err != nil {
		return err
	}
	r.pim6d = pim6d
	// The kernel makes pim6reg when pim6d starts, so zebra tells of it after all other interfaces.
	return r.await("pim6d", pim6d, func() error {
		var interfaces map[string]struct{ State string }
		if err := r.Show("show ipv6 pim interface json", &interfaces); err != nil {
			return err
		}
		if interfaces["pim6reg"].State != "up" {
			return errors.New("zebra has not told it of the interfaces")
		}
		return nil
	})
}

// load enters a config file as "vtysh -b" does.
func (r *Router) load(config string) error {
	lines := []string{"XFRR_start_configuration"}
	for line := range strings.Lines(config) {
		if line = strings.TrimSpace(line); line != "" && line != "end" && !strings.HasPrefix(line, "!") {
			lines = append(lines, line)
		}
	}
	return r.Configure(append(lines, "XFRR_end_configuration")...)
}

// StopPim6d sends SIGTERM, and waits until pim6d is gone.
func (r *Router) StopPim6d() error {
	_ = r.pim6d.Stop(patience) // It exits with status 1 on SIGTERM.
	if state := r.pim6d.Wait(); killedBySignal(state) {
		return fmt.Errorf("pim6d did not stop cleanly: %w", state)
	}
	return nil
}

// KillPim6d sends SIGKILL, and waits until pim6d is gone.
func (r *Router) KillPim6d() { r.pim6d.Kill() }

// Pim6dRunning reports whether the pim6d started last is alive. Nothing restarts it unasked.
func (r *Router) Pim6dRunning() bool { return r.pim6d != nil && !ended(r.pim6d) }

// Pid returns the process id of the pim6d started last.
func (r *Router) Pid() int { return r.pim6d.Pid() }

// VTYPath returns the path of pim6d's vty socket.
func (r *Router) VTYPath() string { return r.path("pim6d.vty") }

// StartupConfig returns what pim6d loads when it starts. The command "write memory" replaces it.
func (r *Router) StartupConfig() (string, error) {
	config, err := os.ReadFile(r.path("pim6d.conf"))
	return string(config), err
}

// SetStartupConfig replaces what pim6d loads when it starts.
func (r *Router) SetStartupConfig(config string) error {
	path := r.path("pim6d.conf")
	return errors.Join(os.WriteFile(path, []byte(config), 0o600), r.account.own(path))
}

// Log returns what the daemons have printed, over all their runs.
func (r *Router) Log() string {
	log, err := os.ReadFile(r.path("log"))
	if err != nil {
		return err.Error()
	}
	return string(log)
}

// Close kills the daemons, and removes the path space.
func (r *Router) Close() {
	for _, daemon := range []*netlab.Process{r.pim6d, r.zebra, r.mgmtd} {
		if daemon != nil {
			daemon.Kill()
		}
	}
	_ = os.RemoveAll(r.path(""))
	_ = os.RemoveAll(filepath.Join(stateRoot, r.Pathspace))
}

func (r *Router) path(name string) string { return filepath.Join(runRoot, r.Pathspace, name) }
