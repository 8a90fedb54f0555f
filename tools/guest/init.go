package main

import (
	"encoding/gob"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// runInit is process 1 of the guest. If it returns, the kernel panics, QEMU exits, and the runner
// prints the console.
func runInit() {
	if err := serveJob(); err != nil {
		fmt.Fprintln(os.Stderr, "init:", err)
		return
	}
	time.Sleep(time.Hour) // The runner ends QEMU once it has read everything.
}

func serveJob() error {
	encoded, err := os.ReadFile(jobPath)
	if err != nil {
		return err
	}
	var j job
	if err := json.Unmarshal(encoded, &j); err != nil {
		return err
	}
	if err := loadModules(); err != nil {
		return err
	}
	if err := switchRoot(); err != nil {
		return err
	}
	if err := setUpSystem(j.Repository); err != nil {
		return err
	}
	if err := keepTimestampsOn(); err != nil {
		return err
	}
	path, err := waitForDevice("/dev/vport*")
	if err != nil {
		return err
	}
	port, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	out := &messenger{encoder: gob.NewEncoder(port)}
	if err := out.send(message{}); err != nil {
		return err
	}
	status, err := j.run(out)
	if err != nil {
		status = statusCannotStart
		if err := out.send(message{Stderr: fmt.Appendln(nil, "guest:", err)}); err != nil {
			return err
		}
	}
	unix.Sync()
	return out.send(message{Exited: true, Status: status})
}

// keepTimestampsOn holds a socket open for good. The kernel patches its receive path whenever the
// first such socket comes or the last goes, which under traffic can crash an emulated guest.
func keepTimestampsOn() error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1)
}

func loadModules() error {
	entries, err := os.ReadDir(modulesPath)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		module, err := os.ReadFile(filepath.Join(modulesPath, entry.Name()))
		if err != nil {
			return err
		}
		// ENODEV comes from an optional module that is meant for another processor.
		if err := unix.InitModule(module, ""); err != nil && !errors.Is(err, unix.ENODEV) {
			return fmt.Errorf("load %s: %w", entry.Name(), err)
		}
	}
	return nil
}

// switchRoot makes the disk the root. A chroot alone would bar user namespaces.
func switchRoot() error {
	const disk = "/disk"
	if err := mount("devtmpfs", "dev", "/dev", ""); err != nil {
		return err
	}
	device, err := waitForDevice("/dev/vda")
	if err != nil {
		return err
	}
	if err := mount("ext4", device, disk, "noinit_itable"); err != nil {
		return err
	}
	if err := os.CopyFS(disk+programsPath, os.DirFS(programsPath)); err != nil {
		return err
	}
	return errors.Join(unix.Chdir(disk), unix.Mount(".", "/", "", unix.MS_MOVE, ""), unix.Chroot("."), unix.Chdir("/"))
}

func setUpSystem(repository string) error {
	return errors.Join(
		mount("proc", "proc", "/proc", ""),
		mount("sysfs", "sys", "/sys", ""),
		mount("cgroup2", "cgroup", "/sys/fs/cgroup", ""),
		mount("devtmpfs", "dev", "/dev", ""),
		mount("devpts", "pts", "/dev/pts", ""),
		mount("tmpfs", "shm", "/dev/shm", ""),
		mount("tmpfs", "run", "/run", "mode=755"),
		mount("tmpfs", "tmp", "/tmp", ""),
		mount("9p", repositoryTag, repository, "trans=virtio,cache=mmap,msize=512000"),
		os.Symlink("/proc/self/fd", "/dev/fd"),
		os.Symlink("fd/0", "/dev/stdin"),
		os.Symlink("fd/1", "/dev/stdout"),
		os.Symlink("fd/2", "/dev/stderr"),
		unix.Sethostname([]byte("guest")),
		netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "lo"}}),
		os.Setenv("PATH", "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin"),
		os.Setenv("HOME", "/root"),
	)
}

func mount(kind, source, target, options string) error {
	if err := os.MkdirAll(target, 0o755); err != nil {
		return err
	}
	if err := unix.Mount(source, target, kind, 0, options); err != nil {
		return fmt.Errorf("mount %s on %s: %w", source, target, err)
	}
	return nil
}

func waitForDevice(pattern string) (string, error) {
	for start := time.Now(); time.Since(start) < time.Minute; time.Sleep(10 * time.Millisecond) {
		if paths, _ := filepath.Glob(pattern); len(paths) > 0 {
			return paths[0], nil
		}
	}
	return "", fmt.Errorf("no device %s appeared", pattern)
}

// run runs the command, and returns its exit status as a shell would give it.
func (j *job) run(out *messenger) (int, error) {
	cmd := exec.Command(j.Args[0], j.Args[1:]...)
	cmd.Dir, cmd.Env = j.Dir, append(os.Environ(), j.Env...)
	cmd.Stdout = writerFunc(func(data []byte) error { return out.send(message{Stdout: data}) })
	cmd.Stderr = writerFunc(func(data []byte) error { return out.send(message{Stderr: data}) })
	cmd.WaitDelay = 5 * time.Second // A daemon left behind may hold the output open.
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	// Init must reap orphans too, so it waits for any child.
	var status unix.WaitStatus
	for pid := 0; pid != cmd.Process.Pid; {
		var err error
		if pid, err = unix.Wait4(-1, &status, 0, nil); err != nil && !errors.Is(err, unix.EINTR) {
			return 0, err
		}
	}
	_ = cmd.Wait() // The child is reaped already; this drains its output.
	if status.Signaled() {
		return 128 + int(status.Signal()), nil
	}
	return status.ExitStatus(), nil
}

type messenger struct {
	mu      sync.Mutex
	encoder *gob.Encoder
}

func (r *messenger) send(m message) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.encoder.Encode(m)
}

type writerFunc func([]byte) error

func (f writerFunc) Write(data []byte) (int, error) {
	if err := f(data); err != nil {
		return 0, err
	}
	return len(data), nil
}
