// Package report writes the results of a conformance run.
package report

import (
	"encoding/json"
	"encoding/xml"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
)

// Run is a finished run.
type Run struct {
	Device  string
	Timers  tester.Timers
	Results []tester.Result
}

// Formats are the ways to write a Run, by name.
var Formats = map[string]func(Run, io.Writer) error{"table": Run.WriteTable, "json": Run.WriteJSON, "junit": Run.WriteJUnit}

// Count returns the number of results with a verdict.
func (r Run) Count(verdict tester.Verdict) (count int) {
	for _, result := range r.Results {
		if result.Verdict == verdict {
			count++
		}
	}
	return count
}

func (r Run) timersText() string {
	t := r.Timers
	return fmt.Sprintf("robustness %d, query interval %v, response interval %v, last-listener interval %v, tolerance %v",
		t.Robustness, t.QueryInterval, t.ResponseInterval, t.LastListenerInterval, t.Tolerance)
}

// grounds returns the lines that explain a verdict.
func grounds(result tester.Result) (lines []string) {
	for _, line := range [][2]string{
		{"expected: ", result.Expected}, {"seen:     ", result.Seen}, {"note:     ", result.Note}, {"capture:  ", result.Capture},
	} {
		if line[1] != "" {
			lines = append(lines, line[0]+line[1])
		}
	}
	return lines
}

// WriteTable writes a row for each case, and then the grounds for all that did not pass.
func (r Run) WriteTable(out io.Writer) error {
	var text strings.Builder
	fmt.Fprintf(&text, "%s\n%s\n\n", r.Device, r.timersText())
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(table, "CASE\tRESULT\tTITLE\tREFERENCE") // a Builder never fails
	for _, result := range r.Results {
		_, _ = fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", result.Case.ID(), result.Verdict, result.Case.Title, result.Case.Reference)
	}
	_ = table.Flush()
	for _, result := range r.Results {
		if result.Verdict != tester.Pass {
			fmt.Fprintf(&text, "\n%s: %s\n  %s\n", result.Case.ID(), result.Verdict, strings.Join(grounds(result), "\n  "))
		}
	}
	fmt.Fprintf(&text, "\n%d passed, %d failed, %d not observed, %d in error\n",
		r.Count(tester.Pass), r.Count(tester.Fail), r.Count(tester.NotObserved), r.Count(tester.Error))
	_, err := io.WriteString(out, text.String())
	return err
}

// WriteJSON writes one object.
func (r Run) WriteJSON(out io.Writer) error {
	type row struct {
		ID        string         `json:"id"`
		Test      string         `json:"test"`
		Title     string         `json:"title"`
		Reference string         `json:"reference"`
		Verdict   tester.Verdict `json:"verdict"`
		Expected  string         `json:"expected,omitempty"`
		Seen      string         `json:"seen,omitempty"`
		Note      string         `json:"note,omitempty"`
		Capture   string         `json:"capture,omitempty"`
		Seconds   float64        `json:"seconds"`
	}
	rows := make([]row, len(r.Results))
	for n, x := range r.Results {
		rows[n] = row{x.Case.ID(), x.Case.Test, x.Case.Title, x.Case.Reference, x.Verdict, x.Expected, x.Seen, x.Note, x.Capture, seconds(x)}
	}
	return json.NewEncoder(out).Encode(map[string]any{"device": r.Device, "timers": r.timersText(), "results": rows})
}

// WriteJUnit writes a test suite, in which a case that was not observed is skipped.
func (r Run) WriteJUnit(out io.Writer) error {
	type outcome struct {
		XMLName xml.Name
		Message string `xml:"message,attr"`
	}
	type testCase struct {
		Name    string  `xml:"name,attr"`
		Class   string  `xml:"classname,attr"`
		Time    float64 `xml:"time,attr"`
		Outcome *outcome
	}
	suite := struct {
		XMLName  xml.Name   `xml:"testsuite"`
		Name     string     `xml:"name,attr"`
		Tests    int        `xml:"tests,attr"`
		Failures int        `xml:"failures,attr"`
		Errors   int        `xml:"errors,attr"`
		Skipped  int        `xml:"skipped,attr"`
		Cases    []testCase `xml:"testcase"`
	}{
		Name: r.Device + "; " + r.timersText(), Tests: len(r.Results),
		Failures: r.Count(tester.Fail), Errors: r.Count(tester.Error), Skipped: r.Count(tester.NotObserved),
	}
	elements := map[tester.Verdict]string{tester.Fail: "failure", tester.Error: "error", tester.NotObserved: "skipped"}
	for _, result := range r.Results {
		c := testCase{Name: result.Case.ID() + " " + result.Case.Title, Class: result.Case.Test, Time: seconds(result)}
		if element, ok := elements[result.Verdict]; ok {
			c.Outcome = &outcome{xml.Name{Local: element}, strings.Join(grounds(result), "\n")}
		}
		suite.Cases = append(suite.Cases, c)
	}
	text, err := xml.MarshalIndent(suite, "", "  ")
	if err == nil {
		_, err = fmt.Fprintf(out, "%s%s\n", xml.Header, text)
	}
	return err
}

func seconds(result tester.Result) float64 { return float64(result.Duration.Milliseconds()) / 1000 }
