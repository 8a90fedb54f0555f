package main

import (
	"bytes"
	"strings"
	"testing"
)

func TestFlagsFromTheEnvironment(t *testing.T) {
	check := []string{"check", "--print", "../../deploy/mld-agent.yaml"}
	for name, test := range map[string]struct {
		variable, value string
		args            []string
		status          int
		want            string
	}{
		"a value":               {"MLD_AGENT_QUERY_INTERVAL", " 77s\r", check, 0, "query-interval: 77s"},
		"the flag wins":         {"MLD_AGENT_QUERY_INTERVAL", "77s", append(check[:3:3], "--query-interval=66s"), 0, "query-interval: 66s"},
		"empty is unset":        {"MLD_AGENT_QUERY_INTERVAL", "", check, 0, "query-interval: 125s"},
		"a list":                {"MLD_AGENT_INTERFACE", "eth0  eth7", check, 0, "name: eth7"},
		"with commas":           {"MLD_AGENT_INTERFACE", "eth0,eth7", check, 0, "name: eth7"},
		"a near miss":           {"MLD_AGENT_INTERFACES", "eth0", check, 0, "did you mean MLD_AGENT_INTERFACE?"},
		"a bad value":           {"MLD_AGENT_ROBUSTNESS", "many", []string{"run", "-i", "none0"}, 2, "taken from MLD_AGENT_ROBUSTNESS"},
		"the feed's own":        {"MLD_AGENT_FRR_HOLD_TIME", "60", []string{"frr"}, 2, "MLD_AGENT_FRR_HOLD_TIME: "},
		"every command's":       {"MLD_AGENT_SOCKET", "/nowhere/api.sock", []string{"health"}, 1, "/nowhere/api.sock"},
		"not a client's to use": {"MLD_AGENT_TLS_CERT", "agent.pem", []string{"health", "--socket=/nowhere/api.sock"}, 1, "/nowhere/api.sock"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Setenv(test.variable, test.value)
			var output bytes.Buffer
			if status := execute(t.Context(), test.args, &output, &output); status != test.status || !strings.Contains(output.String(), test.want) {
				t.Errorf("exit status %d, want %d and %q in:\n%s", status, test.status, test.want, &output)
			}
		})
	}
}
