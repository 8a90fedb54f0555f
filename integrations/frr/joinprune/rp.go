package joinprune

import (
	"cmp"
	"net/netip"
	"slices"
)

// rpRow is a row of "show ipv6 pim rp-info json". It has either a range or a prefix list.
type rpRow struct {
	Address    netip.Addr   `json:"rpAddress"`
	Range      netip.Prefix `json:"group"`
	PrefixList string       `json:"prefixList"`
}

// prefixRule is an entry of "show ipv6 prefix-list NAME json". For an RP, pim6d ignores ge and le.
type prefixRule struct {
	Type   string       `json:"type"`
	Prefix netip.Prefix `json:"prefix"`
}

// rpMap is pim6d's mapping of groups to RPs. pim6d drops a (*,G) Join that names any other RP.
type rpMap struct {
	rows  []rpRow
	lists map[string][]prefixRule
}

// readRPMap asks pim6d for its RPs, and for the prefix lists that they name.
func readRPMap(show Show) (rpMap, error) {
	var byAddress map[string][]rpRow
	if err := show("show ipv6 pim rp-info json", &byAddress); err != nil {
		return rpMap{}, err
	}
	m := rpMap{lists: map[string][]prefixRule{}}
	for _, rows := range byAddress {
		m.rows = append(m.rows, rows...)
	}
	// pim6d keeps its RPs in this order, and the first of two equal lists wins.
	slices.SortStableFunc(m.rows, func(a, b rpRow) int { return a.Address.Compare(b.Address) })
	for _, row := range m.rows {
		if row.PrefixList == "" {
			continue
		}
		var lists map[string]struct{ Entries []prefixRule }
		if err := show("show ipv6 prefix-list "+row.PrefixList+" json", &lists); err != nil {
			return rpMap{}, err
		}
		m.lists[row.PrefixList] = lists[row.PrefixList].Entries
	}
	return m, nil
}

// candidates returns the RPs to name in Joins for the group, of which pim6d accepts one. With no RP
// that is the unspecified address, and pim6d keeps the join until an RP arrives. There are two for
// an embedded RP that pim6d does not list yet, since only a Join shows whether it is allowed.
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
func (m rpMap) matchLength(row rpRow, group netip.Addr) int {
	if row.Range.Contains(group) {
		return row.Range.Bits()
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
