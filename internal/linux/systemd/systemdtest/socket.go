// Package systemdtest plays systemd's end of a notify socket.
package systemdtest

import (
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

// Socket receives notifications.
type Socket struct {
	// Path is the value for NOTIFY_SOCKET.
	Path string
	t    *testing.T
	conn *net.UnixConn
}

// Listen opens a socket until the test ends.
func Listen(t *testing.T) *Socket {
	t.Helper()
	dir, err := os.MkdirTemp("", "notify") // t.TempDir can be too long for a socket
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	s := &Socket{Path: filepath.Join(dir, "socket"), t: t}
	if s.conn, err = net.ListenUnixgram("unixgram", &net.UnixAddr{Name: s.Path}); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { s.conn.Close() })
	return s
}

// Want requires the next notification to start with prefix, once those that
// start with one of skipped are passed over.
func (s *Socket) Want(prefix string, skipped ...string) {
	s.t.Helper()
	if err := s.conn.SetReadDeadline(time.Now().Add(30 * time.Second)); err != nil {
		s.t.Fatal(err)
	}
	for buffer := make([]byte, 4096); ; {
		size, err := s.conn.Read(buffer)
		begins := func(prefix string) bool { return strings.HasPrefix(string(buffer[:size]), prefix) }
		switch {
		case err != nil:
			s.t.Fatalf("waiting for %q: %v", prefix, err)
		case begins(prefix):
			return
		case !slices.ContainsFunc(skipped, begins):
			s.t.Fatalf("got %q, want %q", buffer[:size], prefix)
		}
	}
}
