package report

import (
	"strings"
	"testing"

	"github.com/mld-agent/mld-agent/internal/lab/baseline"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
)

func TestBaselineJSONFields(t *testing.T) {
	run := Run{Results: []tester.Result{{Verdict: tester.Fail, Expected: "a query", Seen: "nothing", Note: "late", Capture: "x.pcap"}}}
	var out strings.Builder
	if err := Formats["json"](run, &out); err != nil {
		t.Fatal(err)
	}
	baseline.Check(t, "json-conformance.txt", baseline.Fields(t, "run ", out.String()))
}
