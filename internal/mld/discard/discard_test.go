package discard

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

func TestManualListsEveryReason(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/protocol.md")
	if err != nil {
		t.Fatal(err)
	}
	for r := None + 1; r < Count; r++ {
		unit := map[bool]string{false: "packet", true: "record"}[r.IsRecord()]
		if row := fmt.Sprintf("| `%s` | %s | %s |", r, unit, r.Explanation()); !strings.Contains(string(manual), row) {
			t.Errorf("docs/protocol.md lacks the row %s", row)
		}
	}
}
