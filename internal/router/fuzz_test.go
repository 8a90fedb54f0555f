package router_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/router"
	"github.com/mld-agent/mld-agent/internal/router/policy"
)

// FuzzRouter reads three octets for each step: what happens, to which group and
// from whom, and with which sources.
func FuzzRouter(f *testing.F) {
	for _, settings := range []byte{0, 1, 2, 4 | 8, 16, 32, 64, 128} {
		f.Add(settings, []byte{3, 0, 3, 4, 4, 1, 5, 0, 4, 2, 0, 1, 10, 0, 3, 6, 1, 0, 7, 1, 0, 4, 2, 15, 10, 0, 5})
		f.Add(settings, []byte{1, 0, 1, 4, 1, 7, 8, 16, 0, 9, 0, 0, 11, 0, 2, 12, 1, 0, 13, 0, 66, 14, 0, 3, 10, 0, 6})
	}
	f.Fuzz(func(t *testing.T, settings byte, script []byte) {
		r := &fuzzedRouter{t: t, config: fuzzedConfig(settings), view: replica{}}
		r.Router = router.New(0, r.config, nil, &r.out)
		r.SetAddress(0, self)
		r.check()
		for step := range slices.Chunk(script[:min(len(script)/3, 200)*3], 3) {
			r.step(step[0], step[1], step[2])
			r.check()
			r.run(0)
		}

		// A blocked source can outlast the filter timer by one more interval.
		r.run(2 * mld.Timers{Robustness: 7, QueryInterval: 125 * sec, QueryResponseInterval: 20 * sec}.ListeningInterval())
		groups, sources := r.Table().Size()
		if groups+sources+r.Table().ListenerCount() != 0 || r.Table().Next() != deadline.Never || r.Learning() {
			t.Fatalf("left in the end: %v, %d listeners, learning: %v", entriesOf(r.Router), r.Table().ListenerCount(), r.Learning())
		}
		if election := r.Election(); election.Querier() != election.Address() {
			t.Fatalf("the silent %v is still querier", election.Querier())
		}
		r.Close(r.now, notify.LinkLoss)
		if r.check(); len(r.view) > 0 {
			t.Fatalf("%v outlasts the link", r.view)
		}
	})
}

// fuzzedConfig takes one setting from each bit.
func fuzzedConfig(bits byte) router.Config {
	c := router.DefaultConfig()
	if bits&1 != 0 {
		c.Version = mld.V1
	}
	if bits&2 != 0 {
		c.MaxGroups, c.MaxSources, c.MaxListeners = 2, 2, 2
	}
	c.TrackListeners = bits&4 != 0
	switch {
	case bits&8 != 0 && c.TrackListeners:
		c.Leave = membership.FastLeave
	case bits&8 != 0:
		c.Leave = membership.ImmediateLeave
	}
	c.Passive = bits&16 != 0
	if bits&32 != 0 {
		mapTo("ab")(&c)
	}
	if bits&64 != 0 {
		c.Static = map[netip.Addr]filter.Filter{groupG: only("a")}
	}
	if bits&128 != 0 {
		c.Policy.Deny = []policy.Rule{{Sources: prefixes(sources("b")...)}}
	}
	return c
}

type fuzzedRouter struct {
	*router.Router
	t      *testing.T
	config router.Config
	out    membership.Output
	now    deadline.Time
	view   replica
}

func (r *fuzzedRouter) step(action, who, argument byte) {
	group := someGroups[int(who&3)%len(someGroups)]
	from := []netip.Addr{host, otherHost}[who>>2&1]
	var listed []netip.Addr
	for n, source := range sources("abcda") { // a record may name a source twice
		if argument>>n&1 != 0 {
			listed = append(listed, source)
		}
	}
	switch action %= 15; action {
	case 6, 7:
		r.hear(r.Receive, from, mld.Message{Type: []mld.Type{mld.ReportV1, mld.Done}[action-6], Group: group})
	case 8, 9:
		query := mld.DefaultTimers().Query([]mld.Version{mld.V2, mld.V1}[who>>3&1], []netip.Addr{group, {}}[action-8])
		if query.Robustness, query.Suppress = int(argument>>5), who>>6&1 != 0; query.Group.IsValid() {
			query.Sources = listed
		}
		r.hear(r.Receive, []netip.Addr{lowest, lower, self, higher}[who>>4&3], query)
	case 10:
		r.run([]time.Duration{ms, 500 * ms, sec, 2 * sec, 50 * sec, 130 * sec, 259 * sec, 260 * sec}[argument&7])
	case 11:
		r.SetAddress(r.now, []netip.Addr{self, lowest, {}}[argument%3])
	case 12:
		r.ClearGroups(r.now, prefixes(group))
	case 13:
		next := fuzzedConfig(argument) // a lower limit keeps what is there, so the limits stay
		next.Version, next.MaxGroups, next.MaxSources, next.MaxListeners = r.config.Version, r.config.MaxGroups, r.config.MaxSources, r.config.MaxListeners
		r.config = next
		r.Reconfigure(r.now, next)
	case 14:
		r.hear(r.ReceiveExcess, from, report(mld.RecordType(argument>>5), group, listed))
	default:
		r.hear(r.Receive, from, report(mld.RecordType(action+1), group, listed))
	}
}

func (r *fuzzedRouter) hear(receive func(deadline.Time, *mld.Packet), from netip.Addr, m mld.Message) {
	if packet, reason := new(mld.Parser).Parse(m.Packet(from), mld.Checks{Version: r.config.Version}); reason == discard.None {
		receive(r.now, packet)
	}
}

// run relies on the table being too small for Advance to stop early.
func (r *fuzzedRouter) run(span time.Duration) {
	until := r.now.Add(span)
	for r.Next() <= until {
		r.now = max(r.now, r.Next())
		r.Advance(r.now)
		if r.check(); r.Next() <= r.now {
			r.t.Fatalf("after advancing to %d, the next deadline is %d", r.now, r.Next())
		}
	}
	r.now = until
}

// check takes one batch of output.
func (r *fuzzedRouter) check() {
	for _, c := range r.out.Changes {
		entry := notify.Change{Group: c.Group, Source: c.Source, Excluded: c.Excluded}
		if r.view[entry] == (c.Op == notify.Add) || (c.Op == notify.Add) != (c.Reason == notify.NoReason) {
			r.t.Fatalf("change %+v is redundant, or its reason does not fit", c)
		}
		if r.view[entry] = true; c.Op == notify.Remove {
			delete(r.view, entry)
		}
	}
	if entries := entriesOf(r.Router); len(entries) != len(r.view) || slices.ContainsFunc(entries, func(e notify.Change) bool { return !r.view[e] }) {
		r.t.Fatalf("the changes add up to %v, but the router holds %v", r.view, entries)
	}
	for _, m := range r.out.Messages {
		_, reason := new(mld.Parser).Parse(m.Packet(self), mld.Checks{Version: mld.V2})
		if reason != discard.None || !r.Election().Address().IsValid() || (m.Type == mld.QueryV1) != (r.config.Version == mld.V1) {
			r.t.Fatalf("sent %+v from %v (%v)", m, r.Election().Address(), reason)
		}
	}
	r.out.Reset()

	held := 0
	for _, address := range r.Table().Addresses() {
		group, _ := r.Table().Group(r.now, address)
		if held += len(group.Sources); len(group.Sources) > r.config.MaxSources || !group.Exclude && len(group.Sources) == 0 {
			r.t.Fatalf("holds %+v", group)
		}
	}
	groups, counted := r.Table().Size()
	if listeners := r.Table().ListenerCount(); groups > r.config.MaxGroups || listeners > r.config.MaxListeners || held != counted {
		r.t.Fatalf("%d groups, %d listeners, and %d sources counted as %d", groups, listeners, held, counted)
	}
}
