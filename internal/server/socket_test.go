package server_test

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mld-agent/mld-agent/internal/server"
)

func TestListenUnix(t *testing.T) {
	directory := t.TempDir()
	path, file := filepath.Join(directory, "run", "s"), filepath.Join(directory, "file")
	check(t, os.WriteFile(file, nil, 0o600))
	first, err := server.ListenUnix(t.Context(), path, "")
	check(t, err)
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o660 {
		t.Errorf("the socket is %v, %v", info, err)
	}
	for bad, want := range map[string]string{
		path: "another process is listening", file: "not a socket", "": "names no file", "@a": "names no file",
		path + strings.Repeat("s", 108): "longer than",
	} {
		if _, err := server.ListenUnix(t.Context(), bad, ""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", bad, err, want)
		}
	}

	if _, err := server.ListenUnix(t.Context(), path+"2", "no such group"); err == nil || !strings.Contains(err.Error(), "unknown group") {
		t.Errorf("an unknown group: got %v", err)
	}

	check(t, first.Close())
	stale, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	check(t, err)
	stale.SetUnlinkOnClose(false)
	check(t, stale.Close())
	second, err := server.ListenUnix(t.Context(), path, "")
	check(t, err)
	check(t, second.Close())
	if _, err := os.Stat(path); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("after closing: %v", err)
	}
}

// The FRR feed, for one, holds such a lock on its state directory for as long as it runs.
func TestLockedDirectoryDoesNotStopTheStart(t *testing.T) {
	t.Parallel()
	directory, err := os.Open(t.TempDir())
	check(t, err)
	defer directory.Close()
	check(t, unix.Flock(int(directory.Fd()), unix.LOCK_EX))
	done := make(chan error, 1)
	go func() {
		listener, err := server.ListenUnix(t.Context(), filepath.Join(directory.Name(), "s"), "")
		if err == nil {
			err = listener.Close()
		}
		done <- err
	}()
	select {
	case err := <-done:
		check(t, err)
	case <-time.After(patience):
		t.Fatal("it still waits for the lock")
	}
}

func TestUmaskDoesNotShutOutTheSocketsGroup(t *testing.T) {
	existing := t.TempDir()
	check(t, os.Chmod(existing, 0o710))
	defer unix.Umask(unix.Umask(0o077))
	listener, err := server.ListenUnix(t.Context(), existing+"/a/b/s", "")
	check(t, err)
	defer listener.Close()
	for path, want := range map[string]os.FileMode{"": 0o710, "/a": 0o755, "/a/b": 0o755, "/a/b/s": 0o660} {
		info, err := os.Stat(existing + path)
		check(t, err)
		if got := info.Mode().Perm(); got != want {
			t.Errorf("%s has mode %v, want %v", existing+path, got, want)
		}
	}
}
