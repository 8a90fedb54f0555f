package baseline

import (
	"slices"
	"testing"
)

func TestOnlyRemovalsAndRenamesAreMissing(t *testing.T) {
	const released = ".groups\n.groups[].mode\n.op\n"
	for output, want := range map[string][]string{
		`{"groups":[{"mode":1}],"op":1}`:             nil,
		`{"groups":[{},{"mode":1,"new":1}]}{"op":1}`: nil,
		`{"groups":[{"mode":1}]}`:                    {".op"},
		`{"groups":[{"filter_mode":1}],"op":1}`:      {".groups[].mode"},
		`{"groups":{"mode":1},"op":1}`:               {".groups[].mode"},
	} {
		if got := missing(released, Fields(t, "", output)); !slices.Equal(got, want) {
			t.Errorf("%s lacks %q, want %q", output, got, want)
		}
	}
}
