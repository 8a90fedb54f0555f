package server

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	socketMode    = 0o660
	privateMode   = 0o600 // until the socket has its group
	sameGroup     = -1
	directoryMode = 0o755
	maxSocketPath = 107 // sun_path, less the terminator
)

// ListenUnix listens on a socket that only its owner and group can open. It
// replaces a stale socket file, but neither a live one nor any other file.
// The group is a name or a number, or empty for the process's own.
func ListenUnix(ctx context.Context, path, group string) (*Socket, error) {
	switch {
	case path == "" || path[0] == '@':
		return nil, fmt.Errorf("the socket path %q names no file, and only a file has permissions", path)
	case len(path) > maxSocketPath:
		return nil, fmt.Errorf("the socket path %s is longer than the %d bytes that Linux allows", path, maxSocketPath)
	}
	gid, err := lookUpGroup(group)
	if err != nil {
		return nil, err
	}
	socket := &Socket{path: path, gid: gid}
	err = socket.listen(ctx)
	if errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("%w: choose a writable place with --socket", err)
	}
	if err != nil {
		return nil, err
	}
	return socket, nil
}

func lookUpGroup(group string) (gid int, err error) {
	if group == "" {
		return sameGroup, nil
	}
	if number, err := strconv.ParseUint(group, 10, 31); err == nil {
		return int(number), nil
	}
	found, err := user.LookupGroup(group)
	if err != nil {
		return 0, fmt.Errorf("find the socket's group in /etc/group: %w: give its number if it is kept elsewhere", err)
	}
	return strconv.Atoi(found.Gid)
}

func openToGroup(path string, gid int) error {
	if gid != sameGroup {
		if err := os.Lchown(path, -1, gid); err != nil {
			return fmt.Errorf("give the socket to group %d, of which the agent's user must be a member: %w", gid, err)
		}
	}
	return os.Chmod(path, socketMode)
}

// listenLocked locks the directory, or two agents that start together could
// both find the socket stale.
func listenLocked(ctx context.Context, path string) (net.Listener, error) {
	if err := makeDirectory(filepath.Dir(path)); err != nil {
		return nil, fmt.Errorf("make the socket's directory: %w", err)
	}
	directory, err := os.Open(filepath.Dir(path))
	if err != nil {
		return nil, fmt.Errorf("open the socket's directory: %w", err)
	}
	defer func() { _ = directory.Close() }()
	if err := lockBriefly(directory); err != nil {
		return nil, fmt.Errorf("lock the socket's directory: %w", err)
	}
	if err := removeStale(ctx, path); err != nil {
		return nil, err
	}

	// The file takes the socket's mode less the umask, so it is never too open.
	config := net.ListenConfig{Control: func(_, _ string, conn syscall.RawConn) error {
		var modeErr error
		err := conn.Control(func(fd uintptr) { modeErr = unix.Fchmod(int(fd), privateMode) })
		return errors.Join(err, modeErr)
	}}
	return config.Listen(ctx, "unix", path)
}

// makeDirectory is os.MkdirAll without the umask, which could keep the socket's group from reaching it.
func makeDirectory(path string) error {
	err := os.Mkdir(path, directoryMode)
	if parent := filepath.Dir(path); errors.Is(err, fs.ErrNotExist) && parent != path {
		if err = makeDirectory(parent); err == nil {
			err = os.Mkdir(path, directoryMode)
		}
	}
	switch {
	case errors.Is(err, fs.ErrExist):
		return nil
	case err != nil:
		return err
	}
	return os.Chmod(path, directoryMode)
}

// lockBriefly waits only a short time for the lock, and then carries on without it.
// An agent holds the lock for just a moment, so a longer holder is some other
// program, which may never release it.
func lockBriefly(directory *os.File) error {
	const patience, pause = 2 * time.Second, 10 * time.Millisecond
	for start := time.Now(); time.Since(start) < patience; time.Sleep(pause) {
		if err := unix.Flock(int(directory.Fd()), unix.LOCK_EX|unix.LOCK_NB); !errors.Is(err, unix.EWOULDBLOCK) {
			return err
		}
	}
	return nil
}

func removeStale(ctx context.Context, path string) error {
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case info.Mode().Type() != fs.ModeSocket:
		return fmt.Errorf("%s exists and is not a socket: move it, or choose another --socket", path)
	}
	conn, err := new(net.Dialer).DialContext(ctx, "unix", path)
	switch {
	case errors.Is(err, unix.ECONNREFUSED):
		return os.Remove(path)
	case err == nil:
		_ = conn.Close()
	case !errors.Is(err, unix.EAGAIN): // a listener with a full backlog is alive
		return fmt.Errorf("find out whether %s is in use: %w", path, err)
	}
	return fmt.Errorf("another process is listening on %s: stop it, or choose another --socket", path)
}
