package harness

import (
	"context"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/mld-agent/mld-agent/internal/lab/netlab"
)

// MetricsAddress is a value for --metrics-listen. Each namespace has its own.
const MetricsAddress = "127.0.0.1:9740"

// Get fetches a path from MetricsAddress within ns.
func Get(tb testing.TB, ns *netlab.Namespace, path string) (status int, body string) {
	tb.Helper()
	dial := func(_ context.Context, network, address string) (conn net.Conn, err error) {
		err = ns.Do(func() (err error) {
			conn, err = net.Dial(network, address)
			return err
		})
		return conn, err
	}
	client := http.Client{Timeout: Patience, Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}
	response, err := client.Get("http://" + MetricsAddress + path)
	Check(tb, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	Check(tb, err)
	return response.StatusCode, string(text)
}

// Metric scrapes one series, such as `mld_groups{interface="lan0"}`, which must be there.
func Metric(tb testing.TB, ns *netlab.Namespace, series string) float64 {
	tb.Helper()
	var text string
	Eventually(tb, "a scrape that the loop answers", func() bool {
		_, text = Get(tb, ns, "/metrics")
		return !strings.Contains(text, "\nmld_loop_responsive 0")
	})
	for line := range strings.Lines(text) {
		if rest, found := strings.CutPrefix(line, series+" "); found {
			value, err := strconv.ParseFloat(strings.TrimSpace(rest), 64)
			Check(tb, err)
			return value
		}
	}
	tb.Fatalf("no series %s in:\n%s", series, text)
	return 0
}
