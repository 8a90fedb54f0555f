// Package metrics serves Prometheus metrics and health checks over HTTP.
package metrics

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"runtime"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.uber.org/zap"
	"golang.org/x/net/netutil"

	"github.com/mld-agent/mld-agent/internal/logging"
)

// What a client can cost.
const (
	// loopTimeout is how long a scrape or a check waits for the loop.
	loopTimeout = 2 * time.Second

	maxConnections = 64
	maxScrapes     = 4
	maxHeaderBytes = 16 << 10
	readTimeout    = 5 * time.Second
	writeTimeout   = 30 * time.Second
	idleTimeout    = 90 * time.Second
)

// A Check returns what is wrong, or nil. It gives up when its context ends.
type Check func(context.Context) error

// Endpoints says what to serve.
type Endpoints struct {
	// Collector's metrics are served beside those of the process.
	Collector prometheus.Collector
	// Live answers /livez. Both it and Ready must pass for /readyz.
	Live, Ready Check
	Version     string
	Log         *zap.Logger
}

// Listen opens the TCP address of the endpoints.
func Listen(ctx context.Context, address string) (net.Listener, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("cannot serve metrics on %q: %w", address, err)
	}
	return netutil.LimitListener(listener, maxConnections), nil
}

// Serve answers on listener until ctx ends, and closes it.
func (e Endpoints) Serve(ctx context.Context, listener net.Listener) error {
	errorLog := zap.NewStdLog(e.Log)
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(e.Registry(), promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes}))
	mux.Handle("GET /livez", health(e.Live))
	mux.Handle("GET /readyz", health(e.Live, e.Ready))
	server := &http.Server{
		Handler: mux, ErrorLog: errorLog, MaxHeaderBytes: maxHeaderBytes,
		ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: idleTimeout,
	}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	e.Log.Info("serving metrics", zap.Stringer("address", listener.Addr()))
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("serve metrics: %w", err)
	}
	return nil
}

// Registry returns all that /metrics serves: the Collector's metrics and those of the process.
func (e Endpoints) Registry() *prometheus.Registry {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		e.Collector,
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "mld_build_info", Help: "Always 1; the labels name the build.",
			ConstLabels: prometheus.Labels{"version": e.Version, "goversion": runtime.Version()},
		}, func() float64 { return 1 }),
		prometheus.NewCounterFunc(prometheus.CounterOpts{
			Name: "mld_log_lines_dropped_total", Help: "Log lines lost because their reader stalled or went away.",
		}, func() float64 { return float64(logging.Dropped()) }),
	)
	return registry
}

func health(checks ...Check) http.HandlerFunc {
	return func(w http.ResponseWriter, request *http.Request) {
		ctx, cancel := context.WithTimeout(request.Context(), loopTimeout)
		defer cancel()
		for _, check := range checks {
			if err := check(ctx); err != nil {
				http.Error(w, err.Error(), http.StatusServiceUnavailable)
				return
			}
		}
		_, _ = fmt.Fprintln(w, "ok") // a client that left needs no answer
	}
}
