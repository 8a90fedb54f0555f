package logging_test

import (
	"bytes"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mld-agent/mld-agent/internal/logging"
)

func TestLimiterSaysWhatItLeftOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out bytes.Buffer
		log, _, err := logging.New(&out, "info", "json")
		if err != nil {
			t.Fatal(err)
		}
		limiter := logging.NewLimiter()
		for range 2 {
			for range 100 {
				if allowed := limiter.Allow(log); allowed != nil {
					allowed.Info("line")
				}
			}
			time.Sleep(time.Second)
		}
		if err := log.Sync(); err != nil {
			t.Fatal(err)
		}
		if text := out.String(); strings.Count(text, "\n") != 21 || !strings.Contains(text, `"lines_suppressed":80`) {
			t.Errorf("wrote %s", text)
		}
	})
}

func TestBadSettings(t *testing.T) {
	for _, bad := range [][2]string{{"loud", "text"}, {"fatal", "text"}, {"info", "xml"}} {
		if _, _, err := logging.New(io.Discard, bad[0], bad[1]); err == nil {
			t.Errorf("accepted %q", bad)
		}
	}
}
