package membership

import (
	"cmp"
	"iter"
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

// This file decides what gives way when a limit is reached.
//
// An ordinary host never gives way to another on its link. Otherwise a host that
// takes a new address for each join could push everybody else out.
const (
	ordinaryGroupShare  = 1024 // up to this fraction of a link's groups is ordinary
	ordinarySourceShare = 16   // and of a group's sources
	ordinaryMemory      = 64 << 10
)

// A search looks at so many groups at least, and at most.
const minSearch, maxSearch = 16, SliceSize

// searchWork is the work of one input after which its searches stay at their least.
const searchWork = 4 * SliceSize

// search yields groups from where the last search ended, each at most once.
func (t *Table) search() iter.Seq2[int, *group] {
	return func(yield func(int, *group) bool) {
		seen := 0
		for left := len(t.groups.buckets); left > 0 && (seen < minSearch || seen < maxSearch && t.out.Work < searchWork); left-- {
			t.searchFrom = (t.searchFrom + 1) % len(t.groups.buckets)
			for g := t.groups.buckets[t.searchFrom]; g != nil; g = g.next {
				seen++
				t.out.Work++
				if !yield(seen, g) {
					return
				}
			}
		}
	}
}

// heaviestsGroup returns a group of the heaviest host that a search finds, or nil.
// It prefers link-scope groups, and then new ones.
func (t *Table) heaviestsGroup(m measure, linkScopeOnly bool) (best *group) {
	rank := func(a, b *group) int {
		return cmp.Or(cmp.Compare(t.hosts.weigh(a.holding.host(), m), t.hosts.weigh(b.holding.host(), m)), compareWorth(b, a))
	}
	for seen, g := range t.search() {
		t.hosts.compare(g.holding.host())
		if (!linkScopeOnly || !g.isRoutable()) && (best == nil || rank(g, best) > 0) {
			best = g
		}
		if seen >= minSearch && best != nil && t.hosts.weigh(best.holding.host(), m) >= t.hosts.heaviestWeight(m) {
			break
		}
	}
	return best
}

// compareWorth puts routable groups above link-scope ones, and then old ones above new ones.
func compareWorth(a, b *group) int {
	if a.isRoutable() == b.isRoutable() {
		return cmp.Compare(b.created, a.created)
	}
	if a.isRoutable() {
		return 1
	}
	return -1
}

// makeRoomForGroup frees a place in a full table, if another host has much more
// than the sender, or if a link-scope group stands in the way of a routable one.
func (t *Table) makeRoomForGroup(now deadline.Time, sender host, routable bool) bool {
	fair := max(sender.groups+1, t.config.MaxGroups/ordinaryGroupShare)
	if t.groups.size > t.config.MaxGroups || !routable && t.linkScopeGroups <= fair {
		return false
	}
	var victim *group
	if t.hosts.heaviestWeight(byGroups) > fair {
		if g := t.heaviestsGroup(byGroups, !routable); g != nil && t.hosts.weigh(g.holding.host(), byGroups) > fair {
			victim = g
		}
	}
	if victim == nil && routable && t.linkScopeGroups > 0 {
		victim = t.heaviestsGroup(byGroups, true)
	}
	if victim != nil {
		t.displace(now, victim)
	}
	return victim != nil
}

func (t *Table) displace(now deadline.Time, g *group) {
	holder, first := t.hosts.list[g.holding.host()].address, len(t.out.Changes)
	t.out.Ignored = append(t.out.Ignored, Ignored{discard.Displaced, notify.Host(holder).Addr(), g.address.addr()})
	t.NoteRefusal(now)
	t.remove(g, notify.Displaced)
	t.blame(first, holder)
}

// Shed gives up some state towards the budget's debt: the listeners or the foreign
// sources of one group if those are most of the table, and otherwise one group.
func (t *Table) Shed(now deadline.Time) {
	before := t.Cost()
	switch {
	case t.isMostlyForeignSources():
		if g := t.groupWithForeignSources(); g != nil {
			t.displaceForeignSources(now, g)
		}
	case t.isMostlyTracking():
		if g := t.findGroup(func(a, b *group) int { return a.tracked.size().cost() - b.tracked.size().cost() }); g.tracked != nil {
			t.NoteRefusal(now)
			t.forgetListeners(g)
		}
	case t.hosts.heaviestWeight(byMemory) > ordinaryMemory:
		t.displace(now, t.heaviestsGroup(byMemory, false))
	case t.groups.size > 0:
		t.displace(now, t.findGroup(func(a, b *group) int { return compareWorth(b, a) }))
	}
	t.budget.debt -= before - t.Cost()
}

// groupWithForeignSources returns one that has at least the average number of them, or nil.
func (t *Table) groupWithForeignSources() *group {
	average := (t.sources - t.hosts.sources) / t.groups.size
	for _, g := range t.search() {
		foreign := 0
		for i := range g.sources {
			if !t.hosts.isHolders(g, &g.sources[i]) {
				foreign++
			}
		}
		if t.out.Work += len(g.sources); foreign >= average {
			return g
		}
	}
	return nil
}

// displaceForeignSources keeps a group, with the sources that its holder or several hosts want.
func (t *Table) displaceForeignSources(now deadline.Time, g *group) {
	foreign := func(s source) bool { return !t.hosts.isHolders(g, &s) && !s.shared }
	if !slices.ContainsFunc(g.sources, foreign) {
		foreign = func(s source) bool { return !t.hosts.isHolders(g, &s) }
	}
	t.out.Ignored = append(t.out.Ignored, Ignored{Reason: discard.Displaced, Group: g.address.addr()})
	t.displaceSources(now, g, foreign)
	t.expire(now, g)
}

func (t *Table) displaceSources(now deadline.Time, g *group, doomed func(source) bool) {
	t.NoteRefusal(now)
	t.deleteSources(g, func(s source) bool {
		if doomed(s) && (s.excluded || !g.exclude) {
			t.removed(g, s.address.addr(), s.excluded, notify.Displaced)
		}
		return doomed(s)
	})
}

// findGroup returns the greatest group of a search. There must be one.
func (t *Table) findGroup(compare func(a, b *group) int) (best *group) {
	for _, g := range t.search() {
		if best == nil || compare(g, best) > 0 {
			best = g
		}
	}
	return best
}

// A sourceTag stands for the host that first listed a source. Hosts seldom share one.
type sourceTag uint16

func tagOf(host address) sourceTag { return sourceTag(host.hash()) }

// makeRoomForSource frees a place in a full group, if another host has listed many more sources than the sender.
func (r *row) makeRoomForSource() bool {
	g, mine := r.group, tagOf(r.from)
	if r.listedBy == nil {
		r.listedBy = map[sourceTag]int{}
		for i := range g.sources {
			tag := g.sources[i].tag
			if r.listedBy[tag]++; r.listedBy[tag] > r.listedBy[r.heaviest] {
				r.heaviest = tag
			}
		}
		r.out.Work += len(g.sources)
	}
	if len(g.sources) > r.config.MaxSources || r.listedBy[r.heaviest] <= max(r.listedBy[mine]+1, r.config.MaxSources/ordinarySourceShare) {
		return false
	}
	i := slices.IndexFunc(g.sources, func(s source) bool { return s.tag == r.heaviest && !s.shared })
	if i < 0 {
		i = slices.IndexFunc(g.sources, func(s source) bool { return s.tag == r.heaviest })
	}
	victim := g.sources[i].address
	r.displaceSources(r.now, g, func(s source) bool { return s.address == victim })
	r.listedBy[r.heaviest]--
	r.listedBy[mine]++
	r.out.Ignored = append(r.out.Ignored, Ignored{discard.Displaced, r.hostTagged(r.heaviest), g.address.addr()})
	return true
}

// hostTagged returns the host behind a tag, if it is one that the group knows.
func (r *row) hostTagged(tag sourceTag) netip.Addr {
	for _, known := range [...]address{r.earlierReporter, r.hosts.list[r.group.holding.host()].address} {
		if tagOf(known) == tag {
			return known.addr()
		}
	}
	return netip.Addr{}
}
