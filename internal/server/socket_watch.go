package server

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"
)

// restoreDelay lets whoever deletes the socket's directory finish, and spaces the attempts to restore it.
const restoreDelay = time.Second

// Socket is a listener on a Unix socket whose file can be restored.
type Socket struct {
	path string
	gid  int

	mu       sync.Mutex
	listener net.Listener
	file     fs.FileInfo // the listener holds on to its inode, so no other file can have the same
	closed   bool
}

func (s *Socket) current() net.Listener {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.listener
}

// Accept waits for a connection, also across a restoration.
func (s *Socket) Accept() (net.Conn, error) {
	for {
		listener := s.current()
		if conn, err := listener.Accept(); err == nil || listener == s.current() {
			return conn, err
		}
	}
}

// Addr returns the socket's path.
func (s *Socket) Addr() net.Addr { return s.current().Addr() }

// Close stops listening, and removes the file unless it is now another's.
func (s *Socket) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closed && s.ownsFile() {
		_ = os.Remove(s.path) // the next agent replaces a stale one
	}
	s.closed = true
	return s.listener.Close()
}

func (s *Socket) ownsFile() bool {
	file, err := os.Lstat(s.path)
	return err == nil && os.SameFile(file, s.file)
}

// Check returns an error if the path no longer leads to this socket.
func (s *Socket) Check() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed || s.ownsFile() {
		return nil
	}
	return fmt.Errorf("the API's socket %s has been deleted or replaced", s.path)
}

// Keep restores the file whenever it is lost, until ctx ends. It leaves alone a socket
// that another process listens on.
func (s *Socket) Keep(ctx context.Context, log *zap.Logger) {
	log = log.With(zap.String("socket", s.path))
	var lastFailure string
	for {
		s.awaitChange(ctx)
		select {
		case <-ctx.Done():
			return
		case <-time.After(restoreDelay):
		}
		if s.Check() == nil {
			continue
		}
		if err := s.listen(ctx); err == nil {
			lastFailure = ""
			log.Warn("the API's socket was deleted, and has been made again")
		} else if err.Error() != lastFailure && ctx.Err() == nil {
			lastFailure = err.Error()
			log.Error("the API's socket is lost, so the agent is not ready", zap.Error(err))
		}
	}
}

// awaitChange sleeps while the file is in place, so that an idle agent need not wake to
// look. If the kernel will not watch the path, it returns at once.
func (s *Socket) awaitChange(ctx context.Context) {
	fd, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	if err != nil {
		return
	}
	changes := os.NewFile(uintptr(fd), "inotify")
	defer func() { _ = changes.Close() }()
	// The loss of a name is a change of the file's attributes.
	_, err = unix.InotifyAddWatch(fd, s.path, unix.IN_ATTRIB|unix.IN_MOVE_SELF)
	for path := s.path; path != filepath.Dir(path); {
		path = filepath.Dir(path)
		_, _ = unix.InotifyAddWatch(fd, path, unix.IN_MOVE_SELF|unix.IN_DONT_FOLLOW) // it may not be readable
	}
	if err == nil && s.Check() == nil {
		defer context.AfterFunc(ctx, func() { _ = changes.SetReadDeadline(time.Now()) })()
		_, _ = changes.Read(make([]byte, unix.SizeofInotifyEvent+unix.PathMax))
	}
}

// listen makes the file, and has its listener take the place of any earlier one.
func (s *Socket) listen(ctx context.Context) error {
	listener, err := listenLocked(ctx, s.path)
	if err != nil {
		return err
	}
	file, err := os.Lstat(s.path)
	if err == nil {
		err = openToGroup(s.path, s.gid)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil || s.closed {
		return errors.Join(err, listener.Close())
	}
	listener.(*net.UnixListener).SetUnlinkOnClose(false)
	if s.listener != nil {
		_ = s.listener.Close()
	}
	s.listener, s.file = listener, file
	return nil
}
