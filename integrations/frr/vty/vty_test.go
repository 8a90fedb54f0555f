package vty_test

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/integrations/frr/internal/vtytest"
	"github.com/mld-agent/mld-agent/integrations/frr/vty"
)

func dial(t *testing.T, timeout time.Duration, script vtytest.Script) (*vty.Conn, *vtytest.Server) {
	t.Helper()
	server := vtytest.Serve(t, script)
	conn, err := vty.Dial(server.Path, timeout)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return conn, server
}

func echo(command string) (string, vty.Status) { return command, vty.Success }

func TestPipelineLongerThanTheSocketBuffers(t *testing.T) {
	conn, _ := dial(t, time.Minute, echo)
	commands := make([]string, 5000)
	for i := range commands {
		commands[i] = fmt.Sprintf("%400d", i)
	}
	replies, err := conn.Run(commands...)
	if err != nil || len(replies) != len(commands) {
		t.Fatalf("got %d replies, %v", len(replies), err)
	}
	for i, reply := range replies {
		if string(reply.Text) != commands[i] {
			t.Fatalf("reply %d is %q", i, reply.Text)
		}
	}
}

func TestUnsafeCommandSendsNothing(t *testing.T) {
	conn, server := dial(t, time.Minute, echo)
	for _, command := range []string{"", "a\x00b", "a\nb", "a\rb", "a | include b", "a?", "é", strings.Repeat("a", 513)} {
		if _, err := conn.Run("first", command); !errors.Is(err, vty.ErrUnsafe) {
			t.Errorf("%q: got %v", command, err)
		}
	}
	if _, err := conn.Run("safe"); err != nil || len(server.Heard()) != 1 {
		t.Errorf("the daemon heard %q, error %v", server.Heard(), err)
	}
}

func TestIsWord(t *testing.T) {
	for text, want := range map[string]bool{"eth0.10": true, "br-lan_1": true, "": false, "a b": false, "a\tb": false, "!a": false, "#a": false} {
		if vty.IsWord(text) != want {
			t.Errorf("IsWord(%q) is not %t", text, want)
		}
	}
}

func TestSilentDaemonTimesOut(t *testing.T) {
	conn, _ := dial(t, 20*time.Millisecond, func(string) (string, vty.Status) {
		<-t.Context().Done()
		return "", vty.Success
	})
	if _, err := conn.Run("show version"); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}

func TestReadReplyRejects(t *testing.T) {
	for input, want := range map[string]error{
		"text":                         io.EOF,
		"text\x00\x00":                 io.ErrUnexpectedEOF,
		"a\x00b\x00\x00\x00\x00":       vty.ErrMalformed,
		"123456789\x00\x00\x00\x00":    vty.ErrMalformed,
		strings.Repeat("endless", 999): vty.ErrMalformed,
	} {
		if _, err := vty.ReadReply(bufio.NewReader(strings.NewReader(input)), 8); !errors.Is(err, want) {
			t.Errorf("%.20q: got %v, want %v", input, err, want)
		}
	}
}

func FuzzReadReply(f *testing.F) {
	f.Add([]byte("\x00\x00\x00\x00"))
	f.Add([]byte("% Unknown command: longer than the buffer\n\x00\x00\x00\x02next"))
	f.Fuzz(func(t *testing.T, input []byte) {
		const limit = 64
		reply, err := vty.ReadReply(bufio.NewReaderSize(bytes.NewReader(input), 16), limit)
		if err == nil && (len(reply.Text) > limit || !bytes.HasPrefix(input, append(reply.Text, 0, 0, 0, byte(reply.Status)))) {
			t.Errorf("read %+v from %q", reply, input)
		}
	})
}
