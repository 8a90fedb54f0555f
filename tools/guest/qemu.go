package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"time"
)

const (
	qemu          = "qemu-system-x86_64"
	repositoryTag = "repository"

	kvmBootTimeout      = 30 * time.Second
	emulatedBootTimeout = 3 * time.Minute
)

var errNoBoot = errors.New("the guest did not boot")

// machine is a guest that is ready to boot.
type machine struct {
	image                 image
	initramfs, repository string
}

func runInGuest(ctx context.Context, img image, args []string) (int, error) {
	j, err := newJob(args)
	if err != nil {
		return 0, err
	}
	scratch, err := os.MkdirTemp("", "mld-guest")
	if err != nil {
		return 0, err
	}
	defer os.RemoveAll(scratch)
	m := machine{image: img, initramfs: filepath.Join(scratch, "initramfs"), repository: j.Repository}
	if err := j.writeInitramfs(img, m.initramfs); err != nil {
		return 0, err
	}
	if kvm, err := os.OpenFile("/dev/kvm", os.O_RDWR, 0); err == nil {
		_ = kvm.Close()
		// Some nested hypervisors offer a KVM that cannot run a guest.
		status, err := m.boot(ctx, "kvm", kvmBootTimeout)
		if !errors.Is(err, errNoBoot) {
			return status, err
		}
		fmt.Fprintln(os.Stderr, "guest: KVM does not work here; emulating instead")
	}
	for attempt := 1; ; attempt++ {
		accelerator := "tcg,thread=multi"
		if attempt == emulatedAttempts {
			accelerator = "tcg,thread=single" // slower, but no two CPUs run at once
		}
		status, err := m.boot(ctx, accelerator, emulatedBootTimeout)
		if attempt == emulatedAttempts || ctx.Err() != nil || !emulatorFailed(err) {
			return status, err
		}
		fmt.Fprintln(os.Stderr, "guest: the emulator crashed the kernel; starting again")
	}
}

const emulatedAttempts = 3

// emulatorFailed recognises a fault of QEMU's, not of the command. While the kernel patches its own
// code, another emulated CPU can run a stale copy, and hit a breakpoint that is no longer there.
func emulatorFailed(err error) bool {
	return errors.Is(err, errNoBoot) || err != nil && strings.Contains(err.Error(), "Oops: int3")
}

// boot runs the guest until its command ends, and returns the command's exit status.
func (m machine) boot(ctx context.Context, accelerator string, bootTimeout time.Duration) (int, error) {
	reports, reportsInQEMU, err := os.Pipe()
	if err != nil {
		return 0, err
	}
	defer reports.Close()

	var console bytes.Buffer
	cmd := exec.CommandContext(ctx, qemu, m.arguments(accelerator)...)
	cmd.Stdout, cmd.Stderr, cmd.ExtraFiles = &console, &console, []*os.File{reportsInQEMU}
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	runtime.LockOSThread() // Pdeathsig follows the thread.
	defer runtime.UnlockOSThread()
	err = cmd.Start()
	_ = reportsInQEMU.Close()
	if err != nil {
		return 0, err
	}

	status, err := relay(reports, bootTimeout)
	// The guest has flushed the repository before its last message, and its disk is thrown away.
	_ = cmd.Process.Kill()
	_ = cmd.Wait()
	if err != nil {
		return 0, fmt.Errorf("%w\n%s", cmp.Or(context.Cause(ctx), err), &console)
	}
	return status, nil
}

// relay copies the command's output until the guest reports its exit status.
func relay(reports *os.File, bootTimeout time.Duration) (int, error) {
	decoder := gob.NewDecoder(reports)
	err := errors.Join(
		reports.SetReadDeadline(time.Now().Add(bootTimeout)),
		decoder.Decode(new(message)),
		reports.SetReadDeadline(time.Time{}),
	)
	if err != nil {
		return 0, fmt.Errorf("%w: %w", errNoBoot, err)
	}
	for {
		var r message
		if err := decoder.Decode(&r); err != nil {
			return 0, fmt.Errorf("the guest stopped before its command ended: %w", err)
		}
		if r.Exited {
			return r.Status, nil
		}
		var target io.Writer = os.Stdout
		if len(r.Stderr) > 0 {
			target, r.Stdout = os.Stderr, r.Stderr
		}
		if _, err := target.Write(r.Stdout); err != nil {
			return 0, err
		}
	}
}

func (m machine) arguments(accelerator string) []string {
	escape := strings.NewReplacer(",", ",,").Replace
	return []string{
		"-accel", accelerator, "-cpu", "max", "-smp", "2", "-m", "3G",
		"-nodefaults", "-display", "none", "-serial", "stdio", "-no-reboot",
		"-kernel", m.image.kernel(), "-initrd", m.initramfs,
		"-append", "console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests no_timer_check",
		// With snapshot=on writes go to a temporary file, so any number of guests can share the disk.
		"-drive", "if=virtio,format=raw,snapshot=on,file=" + escape(m.image.disk()),
		"-fsdev", "local,id=repository,security_model=none,multidevs=remap,path=" + escape(m.repository),
		"-device", "virtio-9p-pci,fsdev=repository,mount_tag=" + repositoryTag,
		"-chardev", "file,id=reports,path=/dev/fd/3",
		"-device", "virtio-serial-pci", "-device", "virtserialport,chardev=reports",
	}
}
