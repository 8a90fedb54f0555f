//go:build netns || guest || docker

package shipped

import (
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
)

const repository = "../.."

// try returns a command's output, errors included.
func try(cmd *exec.Cmd) (string, error) {
	output, err := cmd.CombinedOutput()
	return strings.TrimSpace(string(output)), err
}

func succeed(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	output, err := try(cmd)
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, output)
	}
	return output
}

func run(t *testing.T, argv ...string) string {
	t.Helper()
	return succeed(t, exec.Command(argv[0], argv[1:]...))
}

func wantText(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("want %q in:\n%s", part, text)
		}
	}
}

// artifact finds a file in dist. ARCH in its pattern stands for this machine's.
func artifact(t *testing.T, pattern string) string {
	t.Helper()
	root, _ := filepath.Abs(repository)
	paths, _ := filepath.Glob(filepath.Join(root, "dist", strings.ReplaceAll(pattern, "ARCH", runtime.GOARCH)))
	if len(paths) != 1 {
		t.Fatalf("dist/%s matches %v: run the tests through make", pattern, paths)
	}
	return paths[0]
}
