package joinprune

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/integrations/frr/pim6d"
	"github.com/mld-agent/mld-agent/integrations/frr/vty"
)

// prefixRule is an entry of "show ipv6 prefix-list NAME json". For an RP, pim6d ignores ge and le.
type prefixRule struct {
	Type   string       `json:"type"`
	Prefix netip.Prefix `json:"prefix"`
}

// rpMap is pim6d's mapping of groups to RPs. pim6d drops a (*,G) Join that names any other RP.
type rpMap struct {
	rows  []pim6d.RP
	lists map[string][]prefixRule
}

// newRPMap reads the prefix lists that the RPs name. They come sorted by address, as pim6d keeps
// them, and the first of two equal lists wins.
func newRPMap(rps []pim6d.RP, show func(command string, into any) error) (rpMap, error) {
	m := rpMap{rows: rps, lists: map[string][]prefixRule{}}
	for _, row := range m.rows {
		if row.PrefixList == "" {
			continue
		}
		var lists map[string]struct{ Entries []prefixRule }
		err := show("show ipv6 prefix-list "+row.PrefixList+" json", &lists)
		if refusal, refused := errors.AsType[*vty.RefusedError](err); refused && refusal.Status == vty.Warning {
			continue // The list is not defined, so its RP serves no group.
		}
		if err != nil {
			return rpMap{}, err
		}
		m.lists[row.PrefixList] = lists[row.PrefixList].Entries
	}
	return m, nil
}

// candidates returns the RPs to name in Joins for the group. pim6d accepts one of them. If the
// group has no RP, the candidate is the unspecified address, and pim6d keeps the join until an RP
// arrives. An embedded RP that pim6d does not list yet gives two candidates, because only a Join
// shows whether pim6d allows it.
func (m rpMap) candidates(group netip.Addr) []netip.Addr {
	mapped := m.lookup(group)
	if embedded, ok := embeddedRP(group); ok && embedded != mapped {
		return []netip.Addr{embedded, mapped}
	}
	return []netip.Addr{mapped}
}

// lookup takes the longest match. A prefix list beats a range of the same length.
func (m rpMap) lookup(group netip.Addr) netip.Addr {
	best, bestBits, bestListed := netip.IPv6Unspecified(), -1, false
	for _, row := range m.rows {
		bits, listed := m.matchLength(row, group), row.PrefixList != ""
		if order := cmp.Compare(bits, bestBits); bits >= 0 && (order > 0 || order == 0 && listed && !bestListed) {
			best, bestBits, bestListed = row.Address, bits, listed
		}
	}
	return best
}

// matchLength is the length of the prefix by which the row covers the group, or -1.
func (m rpMap) matchLength(row pim6d.RP, group netip.Addr) int {
	if row.Groups.Contains(group) {
		return row.Groups.Bits()
	}
	rules := m.lists[row.PrefixList]
	first := slices.IndexFunc(rules, func(r prefixRule) bool { return r.Prefix.Contains(group) })
	if first < 0 || rules[first].Type != "permit" {
		return -1
	}
	return rules[first].Prefix.Bits()
}

// embeddedRP extracts the RP from a group address (RFC 3956 section 4).
func embeddedRP(group netip.Addr) (netip.Addr, bool) {
	g := group.As16()
	interfaceID, length := g[2], int(g[3])
	if g[1]>>4 != 7 || interfaceID == 0 || interfaceID > 0xf || length == 0 || length > 64 {
		return netip.Addr{}, false
	}
	var rp [16]byte
	copy(rp[:], g[4:12])
	rp = netip.PrefixFrom(netip.AddrFrom16(rp), length).Masked().Addr().As16()
	rp[15] = interfaceID
	return netip.AddrFrom16(rp), true
}
