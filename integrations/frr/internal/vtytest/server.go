// Package vtytest is a scripted vty socket for tests.
package vtytest

import (
	"bufio"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/mld-agent/mld-agent/integrations/frr/vty"
)

// Script answers one command.
type Script func(command string) (string, vty.Status)

// Server serves one session at a time.
type Server struct {
	Path string

	mu    sync.Mutex
	heard []string
}

// Serve answers on a new socket until the test ends.
func Serve(tb testing.TB, script Script) *Server {
	tb.Helper()
	s := &Server{Path: filepath.Join(tb.TempDir(), "vty")}
	listener, err := net.Listen("unix", s.Path)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = listener.Close() })
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			s.session(conn, script)
		}
	}()
	return s
}

func (s *Server) session(conn net.Conn, script Script) {
	defer conn.Close()
	for reader := bufio.NewReader(conn); ; {
		command, err := reader.ReadString(0)
		if err != nil {
			return
		}
		command = strings.TrimSuffix(command, "\x00")
		s.mu.Lock()
		s.heard = append(s.heard, command)
		s.mu.Unlock()
		text, status := script(command)
		if _, err := conn.Write(append([]byte(text), 0, 0, 0, byte(status))); err != nil {
			return
		}
	}
}

// Heard returns the commands so far.
func (s *Server) Heard() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.heard)
}
