// Package baseline lets tests check that every name of the last release still exists.
// The released names are in api/baseline, one on each line.
package baseline

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// updateVariable is set by make baseline.
const updateVariable = "MLD_UPDATE_BASELINE"

// Check fails the test if a line of the file in api/baseline is not among the present names.
// New names pass. Under make baseline they are added to the file, unless a name is missing.
func Check(tb testing.TB, file string, present []string) {
	tb.Helper()
	path := filepath.Join(moduleRoot(tb), "api", "baseline", file)
	released, err := os.ReadFile(path)
	if err != nil {
		tb.Fatal(err)
	}
	if gone := missing(string(released), present); len(gone) > 0 {
		tb.Fatalf("these names in api/baseline/%s are released, but no longer exist:\n%s", file, strings.Join(gone, "\n"))
	}
	if os.Getenv(updateVariable) == "" {
		if len(released) == 0 {
			tb.Fatalf("api/baseline/%s is empty, so it guards nothing: run make baseline", file)
		}
		return
	}
	lines := slices.Compact(slices.Sorted(slices.Values(present)))
	if err := os.WriteFile(path, []byte(strings.Join(lines, "\n")+"\n"), 0o644); err != nil {
		tb.Fatal(err)
	}
}

// missing returns the lines of released that are not present.
func missing(released string, present []string) (gone []string) {
	for line := range strings.Lines(released) {
		if name := strings.TrimSpace(line); !slices.Contains(present, name) {
			gone = append(gone, name)
		}
	}
	return gone
}

// moduleRoot returns the nearest directory above the test that holds go.mod.
func moduleRoot(tb testing.TB) string {
	tb.Helper()
	dir, err := os.Getwd()
	if err != nil {
		tb.Fatal(err)
	}
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
	}
	tb.Fatal("the test does not run inside the module")
	return ""
}
