// Package logging builds the agent's logger, and limits what packets can make it write.
package logging

import (
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"golang.org/x/time/rate"
)

// New returns a logger that writes to w, as "text" or "json". It never waits
// for w: lines pass through a bounded queue, so call Sync before exiting.
// The level that it returns can be changed at any time.
func New(w io.Writer, level, format string) (*zap.Logger, zap.AtomicLevel, error) {
	threshold, err := zap.ParseAtomicLevel(level)
	if err != nil || threshold.Level() > zapcore.ErrorLevel {
		return nil, threshold, fmt.Errorf("the log level is %q, but must be debug, info, warn or error", level)
	}
	config := zap.NewProductionEncoderConfig()
	config.TimeKey, config.EncodeTime = "time", zapcore.ISO8601TimeEncoder
	config.EncodeDuration = zapcore.StringDurationEncoder
	var encoder zapcore.Encoder
	switch format {
	case "text":
		encoder = zapcore.NewConsoleEncoder(config)
	case "json":
		encoder = zapcore.NewJSONEncoder(config)
	default:
		return nil, threshold, fmt.Errorf("the log format is %q, but must be text or json", format)
	}
	direct := zap.New(zapcore.NewCore(encoder, zapcore.AddSync(w), zapcore.WarnLevel))
	output := &queue{out: w, logDropped: func(lines int) {
		direct.Warn("the log's reader fell behind", zap.Int("lines_dropped", lines))
	}}
	return zap.New(zapcore.NewCore(encoder, output, threshold)), threshold, nil
}

// OutliveReader keeps the process running when the reader of its standard error
// goes away. Go would otherwise end it at the next line, with SIGPIPE.
func OutliveReader() { signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) }

// Limiter bounds one kind of log line to a burst, and then one a second.
// It is not safe for concurrent use.
type Limiter struct {
	tokens     *rate.Limiter
	suppressed int
}

// NewLimiter returns a Limiter with a full burst.
func NewLimiter() *Limiter {
	const burst = 20
	return &Limiter{tokens: rate.NewLimiter(rate.Every(time.Second), burst)}
}

// Allow returns log if a line may be written, and otherwise nil. The first line
// after a gap says how many were left out.
func (l *Limiter) Allow(log *zap.Logger) *zap.Logger {
	if !l.tokens.Allow() {
		l.suppressed++
		return nil
	}
	if l.suppressed > 0 {
		log = log.With(zap.Int("lines_suppressed", l.suppressed))
		l.suppressed = 0
	}
	return log
}
