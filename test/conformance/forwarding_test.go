//go:build guest

package conformance

import (
	"testing"

	"github.com/mld-agent/mld-agent/test/harness"
)

func TestAgentPassesTheCasesWithData(t *testing.T) {
	wantPass(t, harness.Namespace(t), 15, "--forwarding-cases=only", "--parallel=4")
}

func TestPim6dCanBeDriven(t *testing.T) {
	wantPass(t, harness.Namespace(t), 2, "--device=pim6d", `--cases=^(MLD\.2\.13|V2R\.11\.A)$`)
}
