package logging_test

import (
	"encoding/json"
	"io"
	"os"
	"strings"
	"testing"

	"go.uber.org/zap"

	"github.com/mld-agent/mld-agent/internal/logging"
)

func logToPipe(t *testing.T) (log *zap.Logger, reader, writer *os.File) {
	reader, writer, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { reader.Close(); writer.Close() })
	if log, _, err = logging.New(writer, "info", "json"); err != nil {
		t.Fatal(err)
	}
	return log, reader, writer
}

func TestStalledPipeCostsOnlyCountedLines(t *testing.T) {
	const lines, lineSize = 5000, 1000
	log, reader, writer := logToPipe(t)
	before := logging.Dropped()
	for n := range lines {
		log.Info(strings.Repeat("x", lineSize), zap.Int("n", n))
	}
	dropped := int(logging.Dropped() - before)
	if kept := (lines - dropped) * lineSize; kept < 1<<19 || kept > 2<<20 {
		t.Errorf("kept %d bytes, want about a MiB", kept)
	}
	if log.Sync() == nil {
		t.Error("Sync succeeded while nobody read")
	}

	go func() {
		for log.Sync() != nil && t.Context().Err() == nil {
			t.Log("the reader is slow")
		}
		log.Info("after the stall", zap.Int("n", lines))
		_ = log.Sync() // a failure shows as a missing line
		writer.Close()
	}()
	next, reported := 0, 0
	for decoder := json.NewDecoder(reader); ; {
		var line struct {
			N       int
			Dropped int `json:"lines_dropped"`
		}
		if err := decoder.Decode(&line); err == io.EOF {
			break
		} else if err != nil || line.Dropped == 0 && line.N != next {
			t.Fatalf("got %+v, %v in the place of line %d", line, err, next)
		}
		next, reported = next+max(line.Dropped, 1), reported+line.Dropped
	}
	if next != lines+1 || reported != dropped {
		t.Errorf("the log accounts for %d lines of %d, and for %d drops of %d", next, lines+1, reported, dropped)
	}
}

func TestFailedWritesAreCounted(t *testing.T) {
	log, reader, _ := logToPipe(t)
	reader.Close()
	before := logging.Dropped()
	log.Info("line")
	if err := log.Sync(); err != nil || logging.Dropped() != before+1 {
		t.Errorf("Sync gave %v, with %d lines dropped", err, logging.Dropped()-before)
	}
}
