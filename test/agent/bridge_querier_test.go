//go:build netns

package agent_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/test/harness"
)

const bridgeAddress = "fe80::1"

// bridgeQuerier is a Linux bridge that snoops and queries. Its one port leads to wan0.
type bridgeQuerier struct {
	t          *testing.T
	ns         *netlab.Namespace
	wan0, port *netlab.Interface
}

// newBridgeQuerier returns a bridge that is silent until query is called.
func newBridgeQuerier(t *testing.T) *bridgeQuerier {
	t.Helper()
	b := &bridgeQuerier{t: t, ns: harness.Namespace(t)}
	bridge, err := b.ns.NewSnoopingBridge("br0")
	harness.Check(t, err)
	b.wan0, b.port, err = bridge.Attach(harness.End(harness.Namespace(t), "wan0", hostAddress))
	harness.Check(t, err)
	harness.AddAddress(t, bridge.Interface, bridgeAddress+"/64")
	return b
}

func (b *bridgeQuerier) run(line string) string {
	b.t.Helper()
	words := strings.Fields(line)
	return harness.Output(b.t, b.ns, words[0], words[1:]...)
}

// set takes options of "ip link", whose times are in hundredths of a second.
func (b *bridgeQuerier) set(options string) {
	b.t.Helper()
	b.run("ip link set br0 type bridge " + options)
}

// query sends a General Query at once, and makes the bridge the querier.
func (b *bridgeQuerier) query(version int) {
	b.t.Helper()
	b.set(fmt.Sprint("mcast_querier 0 mcast_query_response_interval 50 mcast_mld_version ", version))
	b.set("mcast_querier 1")
}

// filter describes the port's entry for a group, as in "exclude [2001:db8::b]".
// An MLDv1 bridge has only "joined".
func (b *bridgeQuerier) filter(group string) string {
	b.t.Helper()
	var tables []struct {
		MDB []struct {
			Port, Grp, Src string
			Mode           string                            `json:"filter_mode"`
			Sources        []struct{ Address, Timer string } `json:"source_list"`
		}
	}
	harness.Check(b.t, json.Unmarshal([]byte(b.run("bridge -details -statistics -json mdb show")), &tables))
	for _, table := range tables {
		for _, e := range table.MDB {
			if e.Port != b.port.Name || e.Grp != group || e.Src != "" {
				continue
			}
			if e.Mode == "" {
				return "joined"
			}
			var sources []string
			for _, s := range e.Sources {
				if blocked := strings.TrimSpace(s.Timer) == "0.00"; blocked == (e.Mode == "exclude") {
					sources = append(sources, s.Address)
				}
			}
			slices.Sort(sources)
			return fmt.Sprint(e.Mode, " ", sources)
		}
	}
	return "none"
}

func (b *bridgeQuerier) waitFilter(group, want string) {
	b.t.Helper()
	harness.Eventually(b.t, "the bridge to have "+group+" as "+want, func() bool { return b.filter(group) == want })
}
