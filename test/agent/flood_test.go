//go:build netns

package agent_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/test/harness"
)

const (
	// floodTime outlasts the 3.5 s that a report holds here, so the listener must be heard during the flood.
	floodTime       = 4 * time.Second
	floodMaxPackets = 400_000
	floodMaxGroups  = 5000
)

// floodReports returns full reports, which together name 300,000 groups.
func floodReports() [][]byte {
	packets := make([][]byte, 5000)
	for n := range packets {
		report := mld.Message{Type: mld.ReportV2, Records: make([]mld.Record, 60)}
		for r := range report.Records {
			report.Records[r] = mld.Record{Type: mld.IsExclude, Group: netip.AddrFrom16([16]byte{0xff, 0x15, 13: byte(n >> 8), byte(n), byte(r)})}
		}
		packets[n] = report.Packet(netip.AddrFrom16([16]byte{0xfe, 0x80, 13: 1, byte(n >> 8), byte(n)}))
	}
	return packets
}

// floodGarbage returns packets that pass the socket's filter, and then fail one check or another.
func floodGarbage() [][]byte {
	const payloadLength, hopLimit = 4, 7
	packets := floodReports()
	for n, packet := range packets {
		packet[[]int{payloadLength, hopLimit, len(packet) - 1}[n%3]] ^= 0x40
	}
	return packets
}

// flood sends in bursts until its time or its packets are spent.
func flood(tap *netlab.Tap, packets [][]byte) error {
	const burst = 1000
	bursts := time.NewTicker(floodTime * burst / floodMaxPackets)
	defer bursts.Stop()
	for n, end := 0, time.Now().Add(floodTime); time.Now().Before(end); n++ {
		if err := tap.Inject(packets[n%len(packets)]); err != nil {
			return err
		}
		if n%burst == 0 {
			<-bursts.C
		}
	}
	return nil
}

func TestFloodOnOneInterfaceSparesAnother(t *testing.T) {
	for name, test := range map[string]struct {
		packets func() [][]byte
		counter string
		groups  float64
	}{
		"valid":   {floodReports, `mld_records_ignored_total{interface="lan1",reason="group_limit"}`, floodMaxGroups},
		"garbage": {floodGarbage, `mld_packets_dropped_total{interface="lan1",reason="bad_checksum"}`, 0},
	} {
		t.Run(name, func(t *testing.T) { // not in parallel: a flood would upset the timing of other tests
			router := harness.Namespace(t)
			_, quietHost := cable(t, router, "lan0", routerAddress)
			_, noisyHost := cable(t, router, "lan1", routerAddress)
			wire, noise, packets := harness.TapMLD(t, quietHost), harness.Tap(t, noisyHost), test.packets()
			agent := start(t, router, slices.Concat(quickTimers, []string{
				"--interface=lan*", "--robustness=3", "--startup-query-count=1",
				fmt.Sprint("--max-groups=", floodMaxGroups), "--metrics-listen=" + harness.MetricsAddress,
			})...)
			metric := func(series string) float64 { return harness.Metric(t, router, series) }
			agent.WaitQuerier("lan1", routerAddress)
			subscriber := agent.Subscribe(client.WatchOptions{Interfaces: []string{"lan0"}})
			harness.Join(t, quietHost, group)
			subscriber.WaitView(anySource)
			memory, lines := metric("process_resident_memory_bytes"), strings.Count(agent.Log(), "\n")

			// Whether a sender outruns the agent depends on the machine. It does outrun a paused one.
			harness.Check(t, agent.Signal(syscall.SIGSTOP))
			for _, packet := range slices.Concat(packets, packets) {
				harness.Check(t, noise.Inject(packet))
			}
			harness.Check(t, agent.Signal(syscall.SIGCONT))

			began := time.Now()
			harness.Check(t, flood(noise, packets))
			ended := time.Now()
			groups := metric(`mld_groups{interface="lan1"}`) // now, before any expire that the flood would have replaced
			wantQueryEverySecond(t, wire, began, ended)

			subscriber.WaitEvents("+ " + anySource)
			if groups < test.groups || groups > floodMaxGroups || metric(test.counter) == 0 {
				t.Errorf("lan1 has %v groups, and %s is %v", groups, test.counter, metric(test.counter))
			}
			noisy, quiet := metric(`mld_socket_drops_total{interface="lan1"}`), metric(`mld_socket_drops_total{interface="lan0"}`)
			if noisy == 0 || quiet != 0 {
				t.Errorf("the sockets dropped %v packets on lan1 and %v on lan0", noisy, quiet)
			}
			grown := (metric("process_resident_memory_bytes") - memory) / (1 << 20)
			agent.Stop()
			logged := strings.Count(agent.Log(), "\n") - lines
			if grown > 24 || logged > 10 {
				t.Errorf("the flood cost %.1f MiB and %d log lines", grown, logged)
			}
			t.Logf("%v socket drops, %.1f MiB, %d log lines", noisy, grown, logged)
		})
	}
}

// wantQueryEverySecond checks the gaps between General Queries, up to the first after end.
func wantQueryEverySecond(t *testing.T, wire *harness.MLDTap, start, end time.Time) {
	t.Helper()
	const longestGap = 1500 * time.Millisecond
	isQuery := harness.Queries(routerAddress, "")
	wire.Wait(1, func(h harness.Heard) bool { return isQuery(h) && h.Time.After(end) })
	last := start
	for _, query := range wire.Heard(func(h harness.Heard) bool { return isQuery(h) && h.Time.After(start) }) {
		if gap := query.Time.Sub(last); gap > longestGap {
			t.Errorf("%v passed without a query", gap)
		}
		last = query.Time
	}
}
