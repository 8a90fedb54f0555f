package config

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"
)

func TestReferenceFileHasEveryKeyAtItsDefault(t *testing.T) {
	text := read(t, referenceFile)
	wantSame(t, "the settings", mustParse(t, text), mustParse(t, "interfaces: [wan0, lan*]"))
	var sections map[string]any
	if err := yaml.Unmarshal([]byte(text), &sections); err != nil {
		t.Fatal(err)
	}
	for _, k := range keys {
		if section, _ := sections[k.section].(map[string]any); section[k.name] == nil {
			t.Errorf("%s lacks %s", referenceFile, k.path())
		}
	}
}

func TestReferenceFileExamplesAreValid(t *testing.T) {
	c := mustParse(t, regexp.MustCompile(`(?m)^  # (- |  )`).ReplaceAllString(read(t, referenceFile), "  $1"))
	if len(c.For("lan1").Router.Static) != 2 || !c.Upstreams.Has("wan1") {
		t.Errorf("the examples were not read: %+v", c)
	}
}

func TestManualHasEveryKeyAndAValidExample(t *testing.T) {
	manual, defaults := read(t, "../../docs/configuration.md"), mustParse(t, "interfaces: a")
	d := newDraft(defaults)
	for _, k := range keys {
		name, flag, fallback := "`"+k.path()+"`", "", fmt.Sprint(k.show(&d))
		name += map[string]string{sectionInterfaces: " †", sectionUpstreams: " ‡"}[k.only]
		if k.flag != "" {
			flag = "`--" + k.flag + "`"
		}
		if k.name == "ssm-range" {
			fallback = "ff3x::/32"
		}
		if row := fmt.Sprintf("| %s | %s | %s | %s | %s |\n", name, flag, fallback, k.allowed, k.help); !strings.Contains(manual, row) {
			t.Errorf("the manual lacks: %s", row)
		}
	}
	_, example, _ := strings.Cut(manual, "```yaml\n")
	example, _, _ = strings.Cut(example, "```")
	mustParse(t, example)
}
