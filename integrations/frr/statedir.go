package frr

import (
	"errors"
	"fmt"
	"net"
	"os"

	"golang.org/x/sys/unix"
)

// DefaultStateDir is where the feed keeps its files unless told otherwise.
const DefaultStateDir = "/var/lib/mld-agent/frr"

// lockStateDir makes the directory, and keeps other feeds out until the result is closed.
func lockStateDir(path string) (*os.File, error) {
	if err := os.MkdirAll(path, 0o755); err != nil {
		return nil, fmt.Errorf("cannot make the state directory (%w): give --state-dir a writable place", err)
	}
	dir, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("cannot open the state directory: %w", err)
	}
	if err := unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		_ = dir.Close()
		if errors.Is(err, unix.EWOULDBLOCK) {
			return nil, fmt.Errorf("another feed is already running on %s: stop it, or give this one its own --state-dir", path)
		}
		return nil, fmt.Errorf("cannot lock %s: %w", path, err)
	}
	return dir, nil
}

// statusSocket names the socket through the open directory, since a socket's path has only 107 bytes.
func statusSocket(dir *os.File) string { return fmt.Sprintf("/proc/self/fd/%d/status.sock", dir.Fd()) }

func listenForStatus(dir *os.File) (net.Listener, error) {
	_ = os.Remove(statusSocket(dir)) // A killed feed leaves it behind.
	listener, err := net.Listen("unix", statusSocket(dir))
	if err != nil {
		return nil, fmt.Errorf("cannot make the status socket in %s (%w): give --state-dir a writable place", dir.Name(), err)
	}
	return listener, nil
}
