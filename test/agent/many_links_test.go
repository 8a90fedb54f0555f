//go:build netns

package agent_test

import (
	"fmt"
	"testing"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/test/harness"
)

// Among many links, periodic queries leave through the packet socket. Hosts must still
// take them, and a local program, which they would pass by, must still be asked.
func TestListenersLastAmongManyLinks(t *testing.T) {
	t.Parallel()
	ns := harness.Namespace(t)
	for n := range 128 {
		harness.Connect(t, harness.End(ns, fmt.Sprint("a", n), ""), harness.End(ns, fmt.Sprint("b", n), ""))
	}
	_, host := cable(t, ns, "lan0", routerAddress)
	lan1, _ := cable(t, ns, "lan1", routerAddress)
	wire := harness.TapMLD(t, host)
	agent := start(t, ns, append([]string{"--interface=lan*"}, quickTimers...)...)
	events := agent.Subscribe(client.WatchOptions{})
	wire.Wait(4, harness.Queries(routerAddress, ""))
	harness.Join(t, host, group)
	events.WaitEvents("+ " + anySource)
	harness.Join(t, lan1, otherGroup)
	wire.Wait(10, harness.Queries(routerAddress, "")) // two listening intervals later
	events.WaitEvents("+ "+anySource, "+ lan1 (*, "+otherGroup+")")
}
