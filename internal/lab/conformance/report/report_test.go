package report

import (
	"strings"
	"testing"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
)

func TestEachFormatKeepsTheVerdictsApart(t *testing.T) {
	run := Run{Device: "box 1.0", Timers: tester.ScaledTimers(), Results: []tester.Result{
		{Case: tester.Case{Test: "T.1", Title: "good"}, Verdict: tester.Pass},
		{Case: tester.Case{Test: "T.2", Part: "A"}, Verdict: tester.Fail, Expected: "a query", Seen: "nothing", Capture: "x.pcap"},
		{Case: tester.Case{Test: "T.3"}, Verdict: tester.NotObserved, Note: "no data"},
	}}
	for format, wants := range map[string][]string{
		"table": {"tolerance 400ms", "T.2.A: fail\n  expected: a query\n  seen:     nothing\n  capture:  x.pcap", "1 passed, 1 failed, 1 not observed"},
		"json":  {`"id":"T.2.A"`, `"verdict":"fail","expected":"a query","seen":"nothing"`, `"verdict":"not observed"`},
		"junit": {`tests="3" failures="1" errors="0" skipped="1"`, `<failure message="expected: a query`, `<skipped message="note:     no data"`},
	} {
		var out strings.Builder
		if err := Formats[format](run, &out); err != nil {
			t.Fatal(err)
		}
		for _, want := range wants {
			if !strings.Contains(out.String(), want) {
				t.Errorf("%s lacks %q:\n%s", format, want, &out)
			}
		}
	}
}
