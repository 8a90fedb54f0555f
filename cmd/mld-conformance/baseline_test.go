package main

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/mld-agent/mld-agent/internal/lab/baseline"
)

// main takes its arguments and its output from the process, so the test swaps both.
func TestBaselineFlags(t *testing.T) {
	help := func(command []string) string {
		out, err := os.Create(filepath.Join(t.TempDir(), "help"))
		if err != nil {
			t.Fatal(err)
		}
		defer out.Close()
		args, stdout := os.Args, os.Stdout
		os.Args, os.Stdout = slices.Concat(command, []string{"--help"}), out
		main()
		os.Args, os.Stdout = args, stdout
		text, err := os.ReadFile(out.Name())
		if err != nil {
			t.Fatal(err)
		}
		return string(text)
	}
	baseline.Check(t, "flags-conformance.txt", baseline.Flags(help, "mld-conformance"))
}
