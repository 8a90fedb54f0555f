package pim6d

import (
	"encoding/json"
	"fmt"

	"github.com/mld-agent/mld-agent/integrations/frr/vty"
)

// channelState is a row of "show ipv6 pim join json".
type channelState struct {
	Local int    `json:"protocolIgmp"`
	Join  string `json:"channelJoinName"`
}

// Joins returns the channels that PIM neighbors have joined on an interface.
func (c *Client) Joins(vrf, name string) (Set, error) {
	return c.channels(vrf, name, func(s channelState) bool { return s.Join == "JOIN" })
}

// channels reads an answer that grows with all channels of the VRF.
func (c *Client) channels(vrf, name string, keep func(channelState) bool) (Set, error) {
	if !vty.IsWord(vrf) {
		return nil, fmt.Errorf("%w: VRF %q", vty.ErrUnsafe, vrf)
	}
	var interfaces map[string]map[string]json.RawMessage
	if err := c.Show("show ipv6 pim vrf "+vrf+" join json", &interfaces); err != nil {
		return nil, err
	}
	kept := Set{}
	for group, raw := range interfaces[name] {
		if raw[0] != '{' {
			continue // The interface's own fields stand among its groups.
		}
		var sources map[string]channelState
		if err := json.Unmarshal(raw, &sources); err != nil {
			return nil, fmt.Errorf("cannot read pim6d's joins for %s: %w", group, err)
		}
		for source, state := range sources {
			if channel, err := ParseChannel(group, source); err == nil && keep(state) {
				kept[channel] = true
			}
		}
	}
	return kept, nil
}
