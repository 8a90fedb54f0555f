//go:build netns

package conformance

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/gopacket/gopacket/pcapgo"

	"github.com/mld-agent/mld-agent/test/harness"
)

// Each mutant breaks the agent in one way, where BROKEN holds, and one case must notice.
var mutants = []struct{ name, caughtBy, file, sound, broken string }{
	{"any-checksum", "MLD.2.3.A", "mld/parse.go", "case checksum(", "case !BROKEN && checksum("},
	{"any-source", "MLD.2.7.B", "mld/parse.go", "case !IsLinkLocal(", "case !BROKEN && !IsLinkLocal("},
	{"any-hop-limit", "V2R.10.D", "mld/parse.go", "case e.hopLimit", "case !BROKEN && e.hopLimit"},
	{"no-router-alert", "V2R.8.E", "mld/parse.go", "case !e.routerAlert", "case !BROKEN && !e.routerAlert"},
	{"long-memory", "V2R.3.B", "mld/timers.go", "if t.RFC9777Interval", "if BROKEN || t.RFC9777Interval"},
	{"no-adoption", "V2R.7.C", "mld/timers.go", "t.Robustness = cmp.Or(", "if BROKEN { return t }; t.Robustness = cmp.Or("},
	{"highest-wins", "MLD.2.11.B", "querier/querier.go", "!from.Less(e.address)", "from.Less(e.address) == BROKEN"},
	{"no-start-up", "V2R.5.A", "querier/querier.go", "if e.startupLeft > 1", "if !BROKEN && e.startupLeft > 1"},
	{"deaf-to-s", "V2R.9.C", "membership/v2.go", "if query.Suppress", "if !BROKEN && query.Suppress"},
	{"block-beside-v1", "V2R.13.C", "membership/v2.go", "if now < g.olderHostTimer", "if !BROKEN && now < g.olderHostTimer"},
	{"to-in-asks-no-source", "V2R.2.D", "membership/v2.go", "r.queryUnlisted() // Send Q(MA,A-B)", "if !BROKEN { r.queryUnlisted() }"},
	{"never-sets-s", "V2R.6.A", "membership/queries.go", "query.Suppress = query.Type", "query.Suppress = !BROKEN && query.Type"},
	{"deposed-falls-silent", "MLD.2.21.A", "membership/table.go", "&& t.config.Version == mld.V2", "&& (BROKEN || t.config.Version == mld.V2)"},
	{"no-ssm", "V2R.14.B", "router/admission.go", "case anySource &&", "case !BROKEN && anySource &&"},
	{"v2-suppression", "V2L.17.C", "listener/v1.go", "&& g.read().answer != nil {", "&& g.read().answer != nil || BROKEN && g != nil && g.read().answer != nil {"},
	{"no-suppression", "MLD.1.10.D", "listener/v1.go", "l.Version() == mld.V1 && g != nil", "!BROKEN && l.Version() == mld.V1 && g != nil"},
}

// buildMutants builds one binary, which is the mutant that it is named after. The sources stay as they are.
func buildMutants(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	internal, err := filepath.Abs("../../internal")
	harness.Check(t, err)
	sources := map[string]string{}
	for _, m := range mutants {
		path := filepath.Join(internal, m.file)
		if sources[path] == "" {
			text, err := os.ReadFile(path)
			harness.Check(t, err)
			sources[path] = string(text)
			sources[filepath.Join(filepath.Dir(path), "mutant.go")] = fmt.Sprintf(
				`package %s; import ("os"; "path/filepath"); var mutant = filepath.Base(os.Args[0])`, filepath.Dir(m.file))
		}
		if strings.Count(sources[path], m.sound) != 1 {
			t.Fatalf("mutant %s needs %q exactly once in %s", m.name, m.sound, m.file)
		}
		sources[path] = strings.Replace(sources[path], m.sound, strings.ReplaceAll(m.broken, "BROKEN", fmt.Sprintf("(mutant == %q)", m.name)), 1)
	}
	overlay := map[string]string{}
	for path, text := range sources {
		overlay[path] = filepath.Join(dir, fmt.Sprint(len(overlay), ".go"))
		harness.Check(t, os.WriteFile(overlay[path], []byte(text), 0o600))
	}
	encoded, err := json.Marshal(map[string]any{"Replace": overlay})
	harness.Check(t, err)
	harness.Check(t, os.WriteFile(filepath.Join(dir, "overlay.json"), encoded, 0o600))
	binary := filepath.Join(dir, "sound")
	if output, err := exec.Command("go", "build", "-overlay", filepath.Join(dir, "overlay.json"), "-o", binary, "../../cmd/mld-agent").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	return binary
}

func TestEachMutantFailsItsCase(t *testing.T) {
	binary := buildMutants(t)
	for _, m := range mutants {
		t.Run(m.name, func(t *testing.T) {
			t.Parallel()
			mutant := filepath.Join(filepath.Dir(binary), m.name)
			harness.Check(t, os.Symlink(binary, mutant))
			results, status := run(t, harness.Namespace(t), "--agent="+mutant, "--cases=^"+regexp.QuoteMeta(m.caughtBy)+"$")
			r := results[0]
			if status != 1 || r.Verdict != "fail" || r.Expected == "" || r.Seen == "" {
				t.Fatalf("exit status %d and %+v, want 1 and a failure with its grounds", status, r)
			}
			t.Logf("%s: expected %s; seen %s", r.ID, r.Expected, r.Seen)
			file, err := os.ReadFile(r.Capture)
			harness.Check(t, err)
			capture, err := pcapgo.NewReader(bytes.NewReader(file))
			harness.Check(t, err)
			_, _, err = capture.ReadPacketData()
			harness.Check(t, err)
		})
	}
}

func TestMain(m *testing.M) { harness.RunSideBySide(m, len(mutants)) }
