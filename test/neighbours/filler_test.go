//go:build netns

package neighbours_test

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/test/harness"
)

const filler = "fe80::666"

func numbered(prefix string, n int) netip.Addr {
	a := netip.MustParseAddr(prefix).As16()
	a[13], a[14], a[15] = byte(n>>16), byte(n>>8), byte(n)
	return netip.AddrFrom16(a)
}

// fill has the filler report so many groups, in bursts that each wait until the agent has read the last.
func (r *rig) fill(tap *netlab.Tap, prefix string, groups int, sources []netip.Addr) {
	const burst = 64
	records := make([]mld.Record, groups)
	for n := range records {
		records[n] = mld.Record{Type: mld.IsExclude, Group: numbered(prefix, n), Sources: sources}
		if len(sources) > 0 {
			records[n].Type = mld.Allow
		}
	}
	for reports := range slices.Chunk(mld.AppendReports(nil, records, 1500), burst) {
		for _, report := range reports {
			harness.Check(r.t, tap.Inject(report.Packet(netip.MustParseAddr(filler))))
		}
		harness.Eventually(r.t, "the agent to read", r.hasReadAll)
	}
}

func (r *rig) hasReadAll() bool {
	const queuedColumn = 6
	sockets := strings.Split(strings.TrimSpace(r.procFile("net/packet")), "\n")[1:]
	return !slices.ContainsFunc(sockets, func(row string) bool { return strings.Fields(row)[queuedColumn] != "0" })
}

func (r *rig) procFile(name string) string {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", r.Pid(), name))
	harness.Check(r.t, err)
	return string(text)
}

func (r *rig) peakMiB() int {
	_, rest, _ := strings.Cut(r.procFile("status"), "VmHWM:")
	var kib int
	_, err := fmt.Sscan(rest, &kib)
	harness.Check(r.t, err)
	return kib >> 10
}

func TestAHostWithManySourcesStaysWithinTheBudget(t *testing.T) {
	// Without a budget, the sources alone would take 128 MiB.
	const groups, budgetMiB, restMiB = 4096, 4, 36
	sources := make([]netip.Addr, 1024)
	for n := range sources {
		sources[n] = numbered("2001:db8::", n)
	}
	for name, role := range map[string][]string{"router": nil, "proxy": {"--upstream=wan0"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t)
			crowded, quiet := r.cable("lan0"), r.cable("lan1")
			r.cable("wan0")
			r.start(append(role, fmt.Sprintf("--max-state-memory=%dMiB", budgetMiB))...)
			r.join(crowded)
			before := r.peakMiB()

			r.fill(harness.Tap(t, crowded.host), "ff3e::", groups, sources)
			r.waitLogged("memory_limit", filler)
			if held := r.Interfaces("lan0")[0].GetGroups(); held < 16 || held > 256 {
				t.Errorf("the budget holds %d groups", held)
			}
			for range 5 {
				r.join(quiet)
				r.join(crowded)
			}

			harness.Check(t, crowded.near.SetDown())
			r.WaitState("lan0", client.StateDown, "")
			r.WaitView("lan1 (*, ff15::2)", "lan1 (*, ff15::4)", "lan1 (*, ff15::6)", "lan1 (*, ff15::8)", "lan1 (*, ff15::a)")
			grown := r.peakMiB() - before
			if t.Logf("the agent has grown by %d MiB", grown); grown > budgetMiB+restMiB {
				t.Errorf("that is over %d MiB", budgetMiB+restMiB)
			}

			// The lost link's share is free again.
			harness.Eventually(t, "room for the other link", func() bool {
				r.fill(harness.Tap(t, quiet.host), "ff3e::", 16, sources)
				return r.Interfaces("lan1")[0].GetGroups() >= 16+5
			})
		})
	}
}

func TestAHostThatFillsTheTableWithLinkScopeGroupsGivesWay(t *testing.T) {
	t.Parallel()
	const maxGroups = 65536
	r := newRig(t)
	lan := r.cable("lan0")
	tap := harness.Tap(t, lan.host)
	r.start(harness.WriteConfig(t, `defaults: {allow: [{groups: ["ff15::/16"]}]}`).Flag())
	r.join(lan)
	for range 2 { // The filler cannot take the room back.
		r.fill(tap, "ff12::", maxGroups+1000, nil)
		harness.Eventually(t, "a full table", func() bool { return r.Interfaces("lan0")[0].GetGroups() == maxGroups })
		for range 3 {
			r.join(lan)
		}
	}
	r.waitLogged("a heavy user gave way", filler)
	if strings.Contains(r.Log(), "fe80::100") {
		t.Error("the log names the host that was crowded out")
	}
}
