// Package logging builds the agent's logger, and limits what packets can make it write.
package logging

import (
	"fmt"
	"io"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"golang.org/x/time/rate"
)

// New returns a logger that writes to w, as "text" or "json".
func New(w io.Writer, level, format string) (*zap.Logger, error) {
	threshold, err := zapcore.ParseLevel(level)
	if err != nil || threshold > zapcore.ErrorLevel {
		return nil, fmt.Errorf("the log level is %q, but must be debug, info, warn or error", level)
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
		return nil, fmt.Errorf("the log format is %q, but must be text or json", format)
	}
	return zap.New(zapcore.NewCore(encoder, zapcore.Lock(zapcore.AddSync(w)), threshold)), nil
}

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
