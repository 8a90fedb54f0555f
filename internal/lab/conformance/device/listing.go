package device

import (
	"fmt"
	"net/netip"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
)

// listedGroup is a group as a device lists it. Its JSON form is that of "mld-agent show groups".
type listedGroup struct {
	Group, Mode string
	Sources     []listedSource
}

type listedSource struct {
	Address string
	Forward bool
}

func (g listedGroup) addTo(groups map[netip.Addr]tester.State) error {
	if g.Mode != "include" && g.Mode != "exclude" {
		return fmt.Errorf("the mode of %s is %q, but must be include or exclude", g.Group, g.Mode)
	}
	state := tester.State{Exclude: g.Mode == "exclude"}
	for _, source := range g.Sources {
		address, err := netip.ParseAddr(source.Address)
		switch {
		case err != nil:
			return err
		case source.Forward:
			state.Requested = append(state.Requested, address)
		default:
			state.Blocked = append(state.Blocked, address)
		}
	}
	address, err := netip.ParseAddr(g.Group)
	groups[address] = state
	return err
}
