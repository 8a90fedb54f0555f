package frrlab

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mld-agent/mld-agent/internal/lab/netlab"
)

// account is the user that FRR's package runs its daemons as.
type account struct{ uid, gid, vtyGID uint32 }

func lookUpAccount() (account, error) {
	frr, userErr := user.Lookup("frr")
	vty, groupErr := user.LookupGroup("frrvty")
	if err := errors.Join(userErr, groupErr); err != nil {
		return account{}, fmt.Errorf("FRR is not installed: %w", err)
	}
	var ids [3]uint32
	for n, text := range []string{frr.Uid, frr.Gid, vty.Gid} {
		id, err := strconv.ParseUint(text, 10, 32)
		if err != nil {
			return account{}, fmt.Errorf("FRR's account: %w", err)
		}
		ids[n] = uint32(id)
	}
	return account{uid: ids[0], gid: ids[1], vtyGID: ids[2]}, nil
}

func (a account) own(path string) error { return os.Chown(path, int(a.uid), int(a.gid)) }

// makeDir leaves a directory that exists as it is.
func (a account) makeDir(path string) error {
	if err := os.Mkdir(path, 0o755); errors.Is(err, os.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	return a.own(path)
}

func (r *Router) spawn(daemon string, flags ...string) (*netlab.Process, error) {
	log, err := os.OpenFile(r.path("log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	// The daemons size their poll sets by the descriptor limit.
	flags = append(flags, "--pathspace", r.Pathspace, "--vty_port", "0", "--limit-fds", "1024", "--log", "stdout", "--log-level", "info")
	// Without address randomization, an emulator translates the shared libraries once for all
	// daemons, and not once for each.
	cmd := exec.Command("setarch", append([]string{"--addr-no-randomize", filepath.Join(programDir, daemon)}, flags...)...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = "/", log, log
	// A daemon that changed its user by itself would no longer die with this process.
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Credential: &syscall.Credential{Uid: r.account.uid, Gid: r.account.gid, Groups: []uint32{r.account.vtyGID}},
		AmbientCaps: []uintptr{
			unix.CAP_NET_ADMIN, unix.CAP_NET_RAW, unix.CAP_NET_BIND_SERVICE, unix.CAP_SYS_ADMIN, unix.CAP_IPC_LOCK,
			unix.CAP_SETUID, unix.CAP_SETGID,
		},
	}
	return r.ns.Start(cmd)
}

// await waits until ready succeeds.
func (r *Router) await(name string, daemon *netlab.Process, ready func() error) error {
	for start := time.Now(); ; time.Sleep(50 * time.Millisecond) {
		err := ready()
		switch {
		case err == nil:
			return nil
		case ended(daemon):
			return fmt.Errorf("%s ended while starting: %w\n%s", name, errors.Join(daemon.Wait(), err), r.Log())
		case time.Since(start) > patience:
			return fmt.Errorf("%s is not ready after %v: %w\n%s", name, patience, err, r.Log())
		}
	}
}

func probe(socket string) error {
	conn, err := net.Dial("unix", socket)
	if err != nil {
		return err
	}
	return conn.Close()
}

func ended(p *netlab.Process) bool {
	select {
	case <-p.Done():
		return true
	default:
		return false
	}
}

func killedBySignal(state error) bool {
	exit, ok := errors.AsType[*exec.ExitError](state)
	return ok && !exit.Exited()
}
