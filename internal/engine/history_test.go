package engine_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/engine"
	"github.com/mld-agent/mld-agent/internal/engine/enginetest"
	"github.com/mld-agent/mld-agent/internal/mld"
)

// historyAfter returns the events after the first skip of them.
func (r hostRig) historyAfter(skip int) (lines []string) {
	for _, e := range r.Engine.History()[skip:] {
		what := map[engine.EventKind]any{
			engine.EntryChanged: e.Why(), engine.Refused: e.Refusal, engine.QuerierChanged: "querier", engine.StateChanged: e.State,
		}[e.Kind]
		lines = append(lines, fmt.Sprint(time.Duration(e.At), " ", e.Interface, " ", what, " ", e.Host.Addr()))
	}
	return lines
}

func TestHistoryNamesTheHostBehindEachEvent(t *testing.T) {
	r, other := newHostRig(t), netip.MustParseAddr("fe80::200")
	record := func(from netip.Addr, kind mld.RecordType, group netip.Addr) {
		r.Hear(lan0, from, mld.Message{Type: mld.ReportV2, Records: []mld.Record{{Type: kind, Group: group}}})
	}
	skip := len(r.Engine.History())
	record(enginetest.Host, mld.ToExclude, group)
	record(enginetest.Host, mld.ToExclude, netip.MustParseAddr("ff02::fb"))
	record(enginetest.Host, mld.ToExclude, netip.MustParseAddr("ff3e::1"))
	record(other, mld.ToInclude, group)
	r.Wait(10 * time.Second)
	record(enginetest.Host, mld.ToExclude, group)
	r.Hear(lan0, querier, generalQuery())
	r.Wait(200 * time.Second)
	r.Hear(lan0, querier, generalQuery())
	r.Wait(100 * time.Second)
	r.cut(lan0, "lan0")
	equal(t, strings.Join(r.historyAfter(skip), "\n"), `0s lan0 report fe80::100
0s lan0 any_source_in_ssm_range fe80::100
2s lan0 leave fe80::200
10s lan0 report fe80::100
10s lan0 querier fe80::1
4m30s lan0 timeout fe80::100
5m10s lan0 down invalid IP`)
}

func TestHistoryKeepsOnlyTheLatestEvents(t *testing.T) {
	r := newHostRig(t)
	r.Fill(lan0, 3*engine.HistorySize+5)
	events := r.Engine.History()
	equal(t, len(events), engine.HistorySize)
	for n, event := range events {
		equal(t, event.Group, enginetest.Group(2*engine.HistorySize+5+n))
	}
}
