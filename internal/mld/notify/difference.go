package notify

import (
	"net/netip"

	"github.com/mld-agent/mld-agent/internal/mld/filter"
)

// AppendDifference appends the changes that take a group from one filter to
// another, in an order in which no source that both want is ever unwanted.
func AppendDifference(changes []Change, group netip.Addr, from, to filter.Filter, reason Reason) []Change {
	added, removed := to.Sources, from.Sources
	if from.Exclude == to.Exclude {
		added, removed = added.Minus(from.Sources), removed.Minus(to.Sources)
	}
	if to.Exclude && !from.Exclude {
		changes = append(changes, Change{Group: group})
	}
	for _, source := range added {
		changes = append(changes, Change{Group: group, Source: source, Excluded: to.Exclude})
	}
	for _, source := range removed {
		changes = append(changes, Change{Group: group, Source: source, Excluded: from.Exclude, Op: Remove, Reason: reason})
	}
	if from.Exclude && !to.Exclude {
		changes = append(changes, Change{Group: group, Op: Remove, Reason: reason})
	}
	return changes
}
