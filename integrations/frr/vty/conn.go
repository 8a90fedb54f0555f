// Package vty speaks to an FRR daemon over its vty socket, as vtysh does.
package vty

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"
)

const (
	// maxReply holds the JSON of some 200,000 PIM channels.
	maxReply = 64 << 20
	// maxCommand is far below the daemon's buffer, whose overflow would shift the command boundaries.
	maxCommand = 512
)

// ErrUnsafe means that a command was not sent, because the daemon might read it as something else.
var ErrUnsafe = errors.New("unsafe vty command")

// Conn is one vty session. It is not safe for concurrent use.
type Conn struct {
	socket  net.Conn
	reader  *bufio.Reader
	timeout time.Duration
}

// Dial opens a session, in which each reply may take up to timeout.
func Dial(path string, timeout time.Duration) (*Conn, error) {
	socket, err := net.DialTimeout("unix", path, timeout)
	if err != nil {
		return nil, err
	}
	return &Conn{socket: socket, reader: bufio.NewReaderSize(socket, 64<<10), timeout: timeout}, nil
}

// Close ends the session.
func (c *Conn) Close() error { return c.socket.Close() }

// Run sends all the commands without waiting, and returns a reply for each. A refused command
// does not stop those after it. Any error but ErrUnsafe closes the session.
func (c *Conn) Run(commands ...string) ([]Reply, error) {
	var request []byte
	for _, command := range commands {
		if command == "" || len(command) > maxCommand || strings.ContainsFunc(command, special) {
			return nil, fmt.Errorf("%w: %.80q", ErrUnsafe, command)
		}
		request = append(append(request, command...), 0)
	}

	// Writing beside the reads keeps a long request from filling both socket buffers.
	written := make(chan struct{})
	go func() {
		defer close(written)
		_, _ = c.socket.Write(request) // A failure shows as a missing reply.
	}()
	replies, err := c.read(commands)
	if err == nil {
		select {
		case <-written:
			return replies, nil
		case <-time.After(c.timeout):
			err = fmt.Errorf("%w: it came before its command was read", ErrMalformed)
		}
	}
	_ = c.Close()
	<-written
	return nil, err
}

func (c *Conn) read(commands []string) ([]Reply, error) {
	replies := make([]Reply, len(commands))
	for i, command := range commands {
		err := c.socket.SetReadDeadline(time.Now().Add(c.timeout))
		if err == nil {
			replies[i], err = ReadReply(c.reader, maxReply)
		}
		if err != nil {
			return nil, fmt.Errorf("no reply to %q: %w", command, err)
		}
		replies[i].Command = command
	}
	return replies, nil
}

// IsWord reports whether the daemon reads s as exactly one argument.
func IsWord(s string) bool {
	return s != "" && s[0] != '!' && s[0] != '#' && !strings.Contains(s, " ") && !strings.ContainsFunc(s, special)
}

// special reports whether r could end a command, filter its output or ask for help.
func special(r rune) bool { return r < ' ' || r > '~' || r == '|' || r == '?' }
