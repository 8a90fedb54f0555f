package pim6d

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/mld-agent/mld-agent/integrations/frr/vty"
)

// State is what one poll saw.
type State struct {
	// Run differs for each start of pim6d, and is the same for every client.
	Run     string
	Version Version
	// Serial orders the polls of one Client.
	Serial     uint64
	Interfaces map[string]Interface
}

// Interface is a multicast interface as pim6d sees it.
type Interface struct {
	Condition
	// OwnMLD says that pim6d speaks MLD there itself.
	OwnMLD bool
	// Neighbors and Channels count PIM neighbors, and the (*,G) and (S,G) states of any origin.
	Neighbors, Channels int
	// RPs are those of the interface's VRF, in a fixed order.
	RPs []RP
}

// Condition is the part of an Interface whose change may cost pim6d its memberships.
type Condition struct {
	VRF     string
	Index   int
	Address netip.Addr
	// Operative says that PIM runs: the link has a carrier and an address.
	Operative bool
	DR        bool
	// Generation and DRChanges reveal a link flap or a DR election that happened between two polls.
	Generation int64
	DRChanges  int
}

// RP is a rendezvous point for either a range of groups or a prefix list.
type RP struct {
	Address    netip.Addr   `json:"rpAddress"`
	Groups     netip.Prefix `json:"group"`
	PrefixList string       `json:"prefixList"`
	// Interface leads to the RP. It is "Unknown" without a route.
	Interface string `json:"outboundInterface"`
}

// byVRF is the shape of every "vrf all" answer.
type byVRF[T any] map[string]map[string]T

type interfaceSummary struct {
	Neighbors int `json:"pimNeighbors"`
	Channels  int `json:"pimIfChannels"`
}

type interfaceDetail struct {
	State      string     `json:"state"`
	Index      int        `json:"index"`
	Address    netip.Addr `json:"address"`
	DRAddress  string     `json:"drAddress"`
	DRChanges  int        `json:"drChanges"`
	Generation int64      `json:"helloGenerationId"`
	HelloTimer string     `json:"helloTimer"`
}

func (d interfaceDetail) condition(vrf string) Condition {
	// "state" ignores the carrier, but the Hello timer runs only while there is one.
	operative := d.State == "up" && d.Address.IsValid() && !d.Address.IsUnspecified() && !strings.HasPrefix(d.HelloTimer, "--")
	dr, _ := netip.ParseAddr(d.DRAddress) // It is "*" before an election.
	return Condition{
		VRF: vrf, Index: d.Index, Address: d.Address, Operative: operative, DR: operative && dr == d.Address,
		Generation: d.Generation, DRChanges: d.DRChanges,
	}
}

// Poll connects if need be, and reads the state. The answers do not grow with the memberships.
func (c *Client) Poll() (State, error) {
	if c.conn == nil {
		if err := c.connect(); err != nil {
			return State{}, err
		}
	}
	var (
		summaries byVRF[interfaceSummary]
		mld       byVRF[struct{}]
		rps       byVRF[[]RP]
	)
	err := c.show(
		query{"show ipv6 pim vrf all rp-info json", &rps},
		query{"show ipv6 mld vrf all interface json", &mld},
		query{"show ipv6 pim vrf all interface json", &summaries},
	)
	if err != nil {
		return State{}, err
	}
	details, err := c.details(summaries)
	if err != nil {
		return State{}, err
	}
	c.polls++
	state := State{Run: c.run, Version: c.version, Serial: c.polls, Interfaces: map[string]Interface{}}
	for vrf, interfaces := range details {
		vrfRPs := sortedRPs(rps[vrf])
		for name, detail := range interfaces {
			if state.Interfaces[name].Index > 0 {
				continue // A namesake in another VRF is only configured, and this one exists.
			}
			_, ownMLD := mld[vrf][name]
			summary := summaries[vrf][name]
			state.Interfaces[name] = Interface{
				Condition: detail.condition(vrf), OwnMLD: ownMLD,
				Neighbors: summary.Neighbors, Channels: summary.Channels, RPs: vrfRPs,
			}
		}
	}
	return state, nil
}

// details asks about one interface at a time. With "detail" in place of a name, pim6d 10.3 frees an
// object twice and crashes, once it is the first hop of any stream.
func (c *Client) details(summaries byVRF[interfaceSummary]) (byVRF[interfaceDetail], error) {
	var names []string
	for _, interfaces := range summaries {
		names = slices.AppendSeq(names, maps.Keys(interfaces))
	}
	slices.Sort(names)
	names = slices.DeleteFunc(slices.Compact(names), func(name string) bool { return !CanName(name) })
	answers, queries := make([]byVRF[interfaceDetail], len(names)), make([]query, len(names))
	for i, name := range names {
		queries[i] = query{"show ipv6 pim vrf all interface " + name + " json", &answers[i]}
	}
	if err := c.show(queries...); err != nil {
		return nil, err
	}
	details := byVRF[interfaceDetail]{}
	for vrf := range summaries {
		details[vrf] = map[string]interfaceDetail{}
		for _, answer := range answers {
			maps.Copy(details[vrf], answer[vrf])
		}
	}
	return details, nil
}

// CanName reports whether commands can name an interface. A name that starts a keyword in its
// place would be read as that keyword.
func CanName(name string) bool {
	abbreviated := func(keyword string) bool { return strings.HasPrefix(keyword, name) }
	return vty.IsWord(name) && !slices.ContainsFunc([]string{"detail", "traffic", "json"}, abbreviated)
}

func sortedRPs(byAddress map[string][]RP) []RP {
	var all []RP
	for _, rps := range byAddress {
		all = append(all, rps...)
	}
	slices.SortFunc(all, func(a, b RP) int {
		return cmp.Or(a.Address.Compare(b.Address), a.Groups.Compare(b.Groups), cmp.Compare(a.PrefixList, b.PrefixList))
	})
	return all
}
