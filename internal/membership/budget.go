package membership

import "github.com/mld-agent/mld-agent/internal/mld"

// What each part of a table costs, in bytes. A test compares them with the heap.
const (
	groupCost    = 112
	sourceCost   = 32 // for each that a group has room for
	bucketCost   = 8
	timerCost    = 16
	checkCost    = 80
	hostCost     = 112
	trackingCost = 416 // for each group with tracked listeners
	listenerCost = 112
	listedCost   = 48 // for each source in a listener's filter
	mapEntryCost = 56
	lineCost     = 104
	// What a proxy's upstream holds for a group, and for each of its sources, with every timer running.
	RelayedGroupCost  = 320
	RelayedSourceCost = 80
)

// maxDebt bounds the overdrafts that have not been made up for yet.
const maxDebt = 1 << 20

// Budget is the memory that the tables of all links share.
//
// While there is room, any table may take it. After that, one that is much lighter
// than the heaviest may overdraw, and the caller then has the heaviest Shed the Debt.
type Budget struct {
	Limit int
	// Upstreams is how many of a proxy's upstreams may ask for one group.
	Upstreams int

	used, debt int
	heaviest   *Table
}

// Used returns the bytes that are charged.
func (b *Budget) Used() int { return b.used }

// Charge adds state that no table holds, or with a negative size takes it away.
func (b *Budget) Charge(size int) { b.used += size }

// Debt returns how much must be shed to make up for overdrafts.
func (b *Budget) Debt() int {
	b.debt = max(min(b.debt, b.used-b.Limit), 0)
	return b.debt
}

// CostOf estimates what a table costs that holds so many groups of one source each, and so many listeners.
func (b *Budget) CostOf(groups, listeners int) int {
	perGroup := groupCost + 4*bucketCost + 2*timerCost + sourceCost + b.Upstreams*(RelayedGroupCost+RelayedSourceCost)
	return groups*perGroup + listeners*(listenerCost+listedCost+2*mapEntryCost) + min(groups, listeners)*trackingCost
}

// Cost returns the bytes that the table holds.
func (t *Table) Cost() int {
	own := t.groups.size*groupCost + len(t.groups.buckets)*bucketCost + t.expiries.Cap()*timerCost +
		t.sourceRoom*sourceCost + t.checks*checkCost + len(t.hosts.list)*hostCost + len(t.pacer.turns)*lineCost
	relayed := (t.groups.size-t.linkScopeGroups)*RelayedGroupCost + t.sources*RelayedSourceCost
	return own + t.tracking.cost() + t.budget.Upstreams*relayed
}

// Settle charges the budget with what the table now costs.
func (t *Table) Settle() {
	b, cost := t.budget, t.Cost()
	b.used, t.charged = b.used+cost-t.charged, cost
	if b.heaviest == nil || cost > b.heaviest.charged {
		b.heaviest = t
	}
}

func (t *Table) hasRoom(size int) bool {
	return t.budget.used-t.charged+t.Cost()+size <= t.budget.Limit
}

// mayTake reports whether a host may add so many bytes for a group.
func (t *Table) mayTake(size int, from address, group address) bool {
	if t.hasRoom(size) {
		return true
	}
	if !mld.IsRoutable(group.addr()) || t.budget.debt > maxDebt {
		return false
	}
	sender, heaviestHost := t.hosts.lookUp(from), t.hosts.heaviestWeight(byMemory)
	lightLink := t.budget.heaviest != t && t.budget.heaviest != nil && isMuchLess(t.Cost()+size, t.budget.heaviest.charged)
	lightHost := heaviestHost > ordinaryMemory && isMuchLess(byMemory.of(sender.groups, sender.sources)+size, heaviestHost)
	muchToSpare := t.linkScopeGroups > t.groups.size/2 || t.isMostlyTracking() || t.isMostlyForeignSources()
	if !lightLink && !lightHost && !muchToSpare {
		return false
	}
	t.budget.debt += size
	return true
}

func (t *Table) isMostlyTracking() bool { return t.tracking.cost() > t.Cost()/2 }

// isMostlyForeignSources reports whether the table's cost is mainly that of
// sources which hosts have listed in groups that others hold.
func (t *Table) isMostlyForeignSources() bool {
	foreign := t.sources - t.hosts.sources
	return foreign > t.sources/2 && foreign > t.groups.size*groupCost/sourceCost
}

// isMuchLess has a margin, so that two heavy users do not take from each other for ever.
func isMuchLess(a, b int) bool { return a < b-b/8 }
