package main

import (
	"os"
	"slices"
	"testing"
	"testing/fstest"
)

func TestSelectTests(t *testing.T) {
	file := func(text string) *fstest.MapFile { return &fstest.MapFile{Data: []byte(text)} }
	dir := t.TempDir()
	err := os.CopyFS(dir, fstest.MapFS{
		"go.mod":             file("module m\n"),
		"mixed/unit_test.go": file("package p\nfunc TestUnit()"),
		"mixed/a_test.go":    file("//go:build netns\n\npackage p\nfunc TestA()\nfunc TestMain()\nfunc helper()"),
		"mixed/b_test.go":    file("//go:build netns || guest\n\npackage p_test\nfunc TestB()"),
		"only/c_test.go":     file("//go:build guest\n\npackage p\nfunc TestC()"),
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Chdir(dir)

	for _, c := range []struct {
		tag, run, packages string
		want               []selection
	}{
		{"netns", "", "./...", []selection{{"m/mixed", "^(TestA|TestB)$"}}},
		{"guest", "", "./...", []selection{{"m/mixed", "^(TestB)$"}, {"m/only", "^(TestC)$"}}},
		{"guest", "C/sub", "./...", []selection{{"m/only", "^(TestC)$/sub"}}},
		{"netns", "Unit", "./...", nil},
		{"netns", "", "./only", nil},
	} {
		got, err := selectTests(c.tag, c.run, []string{c.packages})
		if err != nil || !slices.Equal(got, c.want) {
			t.Errorf("selectTests(%q, %q, %q) = %v, %v; want %v", c.tag, c.run, c.packages, got, err, c.want)
		}
	}
	if got, err := selectTests("netns", "", []string{"./misspelt"}); err == nil {
		t.Errorf("a missing package gave %v and no error", got)
	}
}
