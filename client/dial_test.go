package client

import (
	"errors"
	"strings"
	"syscall"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

func TestDialErrorNamesTheCause(t *testing.T) {
	for cause, want := range map[syscall.Errno]string{
		syscall.ENOENT:       "does not exist",
		syscall.ECONNREFUSED: "nothing listens",
		syscall.EACCES:       "member of its group",
		syscall.EMFILE:       "too many open files",
	} {
		err := &dialError{path: "agent.sock", cause: cause}
		if !strings.Contains(err.Error(), want) || !errors.Is(err, cause) || status.Code(err) != codes.Unavailable {
			t.Errorf("for %v got %q with code %v, want UNAVAILABLE with %q", cause, err, status.Code(err), want)
		}
	}
}
