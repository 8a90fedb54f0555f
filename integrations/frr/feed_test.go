package frr

import (
	"context"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/mld-agent/mld-agent/integrations/frr/pim6d"
)

func TestFeedWaitsForBothSidesAndOwnsItsDirectory(t *testing.T) {
	dir := t.TempDir()
	options := Options{
		Socket: filepath.Join(dir, "agent"), VTY: filepath.Join(dir, "vty"),
		StateDir: filepath.Join(dir, strings.Repeat("longer-than-a-socket-path", 5)),
		Method:   func(*pim6d.Client, string) (Method, error) { return &recorder{}, nil },
		HoldTime: DefaultHoldTime, Log: zap.NewNop(),
	}
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	defer stop()
	ended := make(chan error, 1)
	go func() { ended <- New(options).Run(ctx) }()

	for problems := ""; !strings.Contains(problems, "agent is away") || !strings.Contains(problems, "pim6d is not running"); {
		status, err := ReadStatus(options.StateDir)
		if err != nil || status.InSync || ctx.Err() != nil {
			t.Fatalf("got %+v, %v", status, err)
		}
		problems = strings.Join(status.Problems, "\n")
		time.Sleep(time.Millisecond)
	}
	if err := New(options).Run(ctx); err == nil || !strings.Contains(err.Error(), "another feed") {
		t.Errorf("a second feed: %v", err)
	}
	stop()
	if err := <-ended; err != nil {
		t.Error(err)
	}
	if status, err := ReadStatus(options.StateDir); err != nil || status.Running {
		t.Errorf("after stopping: %+v, %v", status, err)
	}
}
