package vty

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strings"
)

// Status is the result code of a command.
type Status byte

// The codes that callers tell apart. FRR has more.
const (
	Success        Status = 0
	Warning        Status = 1
	UnknownCommand Status = 2
)

// ErrMalformed means that the peer does not speak FRR's vty protocol, or said too much.
var ErrMalformed = errors.New("malformed vty reply")

// Reply is a daemon's answer to one command.
type Reply struct {
	Command string
	Text    []byte
	Status  Status
}

// Err returns a *RefusedError unless the command succeeded.
func (r Reply) Err() error {
	if r.Status == Success {
		return nil
	}
	return &RefusedError{r}
}

// RefusedError is a command that the daemon answered with a failure.
type RefusedError struct{ Reply }

func (e *RefusedError) Error() string {
	// A refused transaction quotes all of its lines.
	text := e.Text[:min(len(e.Text), 300)]
	return fmt.Sprintf("%q was refused with status %d: %s", e.Command, e.Status, strings.Join(strings.Fields(string(text)), " "))
}

// ReadReply reads one reply: at most limit bytes of text, three NULs and a status byte.
func ReadReply(r *bufio.Reader, limit int) (Reply, error) {
	var text []byte
	for {
		part, err := r.ReadSlice(0)
		if err == nil {
			part = part[:len(part)-1]
		}
		if len(text)+len(part) > limit {
			return Reply{}, fmt.Errorf("%w: longer than %d bytes", ErrMalformed, limit)
		}
		text = append(text, part...)
		if err == nil {
			break
		}
		if !errors.Is(err, bufio.ErrBufferFull) {
			return Reply{}, err
		}
	}
	var end [3]byte
	if _, err := io.ReadFull(r, end[:]); err != nil {
		return Reply{}, err
	}
	if end[0] != 0 || end[1] != 0 {
		return Reply{}, fmt.Errorf("%w: a NUL within the text", ErrMalformed)
	}
	return Reply{Text: text, Status: Status(end[2])}, nil
}
