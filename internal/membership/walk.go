package membership

import "net/netip"

// bucketsPerStep is about the most groups that one step of a walk returns.
const bucketsPerStep = 1024

// WalkAddresses returns some of the groups, and the position from which to go on. A walk
// starts and ends at position 0. The table may change between steps: a group that lasts
// throughout is seen at least once, since growth never moves it to an earlier bucket.
func (t *Table) WalkAddresses(position int) (addresses []netip.Addr, next int) {
	buckets := t.groups.buckets
	next = min(position+bucketsPerStep, len(buckets))
	for _, g := range buckets[min(position, next):next] {
		for ; g != nil; g = g.next {
			addresses = append(addresses, g.address.addr())
		}
	}
	if next == len(buckets) {
		return addresses, 0
	}
	return addresses, next
}
