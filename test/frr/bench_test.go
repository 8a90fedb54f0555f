//go:build guest

package frr_test

import (
	"fmt"
	"net/netip"
	"os/exec"
	"slices"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/integrations/frr/examples"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/test/harness"
)

const (
	// benchOwnMLD stands for pim6d's own MLD among the feed's methods.
	benchOwnMLD = "pim6d-mld"
	// benchQueryInterval, in seconds, outlasts a run, since nobody answers queries.
	benchQueryInterval = "1800"
	benchLoadPatience  = 5 * time.Minute
	benchPacketGap     = 2 * time.Millisecond
	recordsPerReport   = 70
	// pim6d's own MLD socket drops a longer burst.
	reportsPerBurst = 50
)

var (
	benchSource   = netip.MustParseAddr("2001:db8:1::2")
	benchListener = netip.MustParseAddr("fe80::100")
)

// BenchmarkJoin brings any-source groups into a fresh pim6d, and then times lone joins of running
// streams, from the report to the first packet at the host. Each join stays, so give it a count
// such as -benchtime 15x.
func BenchmarkJoin(b *testing.B) {
	for _, groups := range []int{0, 1000, 10000} {
		for _, method := range []string{benchOwnMLD, "static-group", "join-prune"} {
			b.Run(fmt.Sprintf("groups=%d/method=%s", groups, method), func(b *testing.B) {
				lab := newBenchLab(b, method)
				loading := lab.load(groups)
				var delays []time.Duration
				for b.Loop() {
					delays = append(delays, lab.join())
				}
				slices.Sort(delays)
				for unit, quartile := range map[string]int{"min-ms": 0, "q1-ms": 1, "median-ms": 2, "q3-ms": 3, "max-ms": 4} {
					b.ReportMetric(delays[(len(delays)-1)*quartile/4].Seconds()*1000, unit)
				}
				b.ReportMetric(0, "ns/op")
				if groups > 0 {
					b.ReportMetric(loading.Seconds(), "load-s")
				}
			})
		}
	}
}

// benchLab is one router between a source and a host.
type benchLab struct {
	b            *testing.B
	frr          *harness.FRR
	source, host *netlab.Interface
	reports      *netlab.Tap
	// stateDir is the feed's, if there is one.
	stateDir string
	joined   int
}

func newBenchLab(b *testing.B, method string) *benchLab {
	router := harness.Namespace(b)
	wan, source := harness.Connect(b, harness.End(router, "wan0", "fe80::1"), harness.End(harness.Namespace(b), "eth0", "fe80::2"))
	_, host := harness.Connect(b, harness.End(router, "lan0", "fe80::1"), harness.End(harness.Namespace(b), "eth0", benchListener.String()))
	harness.AddAddress(b, wan, "2001:db8:1::1/64")
	addRoute(b, wan, examples.RPAddress+"/128", source.LinkLocal.String())
	lab := &benchLab{b: b, frr: harness.StartFRR(b, router, examples.LastHop), source: source, host: host, reports: harness.Tap(b, host)}
	if method == benchOwnMLD {
		queries := harness.TapMLD(b, host)
		lab.frr.Configure("interface lan0", "ipv6 mld", "ipv6 mld query-interval "+benchQueryInterval)
		queries.Wait(1, harness.Queries("fe80::1", ""))
	} else {
		agent := harness.StartAgent(b, router, "--interface", "lan0", "--forwarding", "off",
			"--query-interval", benchQueryInterval+"s", "--query-response-interval", "500ms")
		agent.WaitQuerier("lan0", "fe80::1")
		lab.stateDir = b.TempDir()
		harness.Start(b, router, harness.Binary(b), "frr", "--method", method,
			"--socket", agent.Socket, "--vty", lab.frr.VTYPath(), "--state-dir", lab.stateDir)
	}
	lab.settle()
	return lab
}

// load reports the groups, and returns how long pim6d took to hold them all.
func (l *benchLab) load(groups int) time.Duration {
	records := make([]mld.Record, groups)
	for n := range records {
		records[n] = mld.Record{Type: mld.ToExclude, Group: netip.MustParseAddr(fmt.Sprintf("ff05::1:%x", n))}
	}
	start := time.Now()
	for chunk := range slices.Chunk(records, recordsPerReport) {
		l.report(chunk...)
		if l.stateDir == "" && l.joined%(reportsPerBurst*recordsPerReport) == 0 {
			l.waitHeld()
		}
	}
	l.waitHeld()
	took := time.Since(start)
	l.settle()
	return took
}

// join times one source-specific join.
func (l *benchLab) join() time.Duration {
	group := netip.MustParseAddr(fmt.Sprintf("ff3e::8000:%x", l.joined))
	sender := harness.Send(l.b, l.source, netlab.Stream{
		Group: group, Source: benchSource, Interval: benchPacketGap, Count: int(harness.Patience / benchPacketGap),
	})
	tap := harness.Tap(l.b, l.host)
	harness.Eventually(l.b, "the stream to run", func() bool { return sender.Next() > 50 })
	start := time.Now()
	harness.Check(l.b, tap.SetReadDeadline(start.Add(harness.Patience)))
	l.report(mld.Record{Type: mld.Allow, Group: group, Sources: []netip.Addr{benchSource}})
	var first netlab.Packet
	for first.Data == nil || first.Source() != benchSource || first.Destination() != group {
		var err error
		first, err = tap.Read()
		harness.Check(l.b, err)
	}
	if first.Time.Before(start) {
		l.b.Fatalf("%s reached the host before it was joined", group)
	}
	harness.Check(l.b, sender.Stop())
	harness.Check(l.b, tap.Close())
	l.settle()
	return first.Time.Sub(start)
}

func (l *benchLab) report(records ...mld.Record) {
	message := mld.Message{Type: mld.ReportV2, Records: records}
	harness.Check(l.b, l.reports.Inject(message.Packet(benchListener)))
	l.joined += len(records)
}

// waitHeld waits until pim6d has state for all that was reported.
func (l *benchLab) waitHeld() {
	for start := time.Now(); ; time.Sleep(50 * time.Millisecond) {
		var interfaces map[string]struct{ PimIfChannels int }
		l.frr.Show("show ipv6 pim interface json", &interfaces)
		held := interfaces["lan0"].PimIfChannels
		if held >= l.joined {
			return
		}
		if time.Since(start) > benchLoadPatience {
			l.b.Fatalf("pim6d holds %d of %d groups", held, l.joined)
		}
	}
}

// settle waits until the last change is done with, so that the next is a lone one.
func (l *benchLab) settle() {
	l.waitHeld()
	if l.stateDir != "" {
		harness.Eventually(l.b, "the feed to be in sync", func() bool {
			return exec.Command(harness.Binary(l.b), "frr", "status", "--state-dir", l.stateDir).Run() == nil
		})
	}
}
