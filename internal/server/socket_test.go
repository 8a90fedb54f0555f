package server_test

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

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

	first.(*net.UnixListener).SetUnlinkOnClose(false)
	check(t, first.Close())
	second, err := server.ListenUnix(t.Context(), path, "")
	check(t, err)
	check(t, second.Close())
	if _, err := os.Stat(path); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("after closing: %v", err)
	}
}
