//go:build netns

package agent_test

import (
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/test/harness"
)

func TestOddNamesStayTextAndDistinct(t *testing.T) {
	t.Parallel()
	ns := harness.Namespace(t)
	names := map[string]string{"lan\xfe": "lan%FE", "lan\xff": "lan%FF", "lan\x1b[2J": "lan%1B%5B2J"}
	for name := range names {
		_, host := cable(t, ns, name, routerAddress)
		harness.Join(t, host, group)
	}
	agent := start(t, ns, "--interface=lan?", "--interface=lan\x1b[2J")
	watch := harness.Start(t, ns, harness.Binary(t), "--socket", agent.Socket, "watch")
	var texts []string
	for name, shown := range names {
		agent.WaitState(shown, client.StateUp, "")
		watch.WaitLog(shown + " (*, " + group + ")")
		for _, given := range []string{shown, name} {
			if table := agent.CLI("show", "groups", given, group); strings.Count(table, "lan%") != 1 || !strings.Contains(table, shown) {
				t.Errorf("%q selects:\n%s", given, table)
			}
		}
		harness.Start(t, ns, harness.Binary(t), "--socket", agent.Socket, "join", "--interface", shown, otherGroup).WaitLog("joined " + otherGroup)
	}
	for _, list := range []string{"interfaces", "groups", "joins", "history", "statistics"} {
		texts = append(texts, agent.CLI("show", list), agent.CLI("show", list, "--json"))
	}
	for _, text := range append(texts, watch.Log(), agent.Log()) {
		for _, shown := range names {
			if !strings.Contains(text, shown) || !utf8.ValidString(text) || strings.ContainsAny(text, "\x1b\uFFFD") {
				t.Fatalf("%s is missing, or a name is not text: %q", shown, text)
			}
		}
	}
}
