package client

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
)

var (
	testGroup   = netip.MustParseAddr("ff1e::1")
	testSources = []netip.Addr{netip.MustParseAddr("2001:db8::a"), netip.MustParseAddr("2001:db8::b"), netip.MustParseAddr("2001:db8::c")}
)

// model is one group's memberships, as a subscriber would replay them.
type model map[Membership]bool

func member(source netip.Addr, excluded bool) Membership {
	return Membership{Interface: "lan0", Group: testGroup, Source: source, Excluded: excluded}
}

func randomModel(r *rand.Rand) model {
	m, exclude := model{}, r.IntN(2) == 0
	if exclude {
		m[member(netip.Addr{}, false)] = true
	}
	for _, source := range testSources[1:] { // The first stands for all that are never named.
		if r.IntN(2) == 0 {
			m[member(source, exclude)] = true
		}
	}
	return m
}

// traffic has a bit for each wanted source.
func (m model) traffic() (bits uint) {
	for i, source := range testSources {
		if m[member(source, false)] || m[member(netip.Addr{}, false)] && !m[member(source, true)] {
			bits |= 1 << i
		}
	}
	return bits
}

// eventsTo is the batch that an agent would send.
func (m model) eventsTo(next model) (events []Event) {
	step := func(kind EventKind, from, without model, excluded bool) {
		for _, source := range append([]netip.Addr{{}}, testSources...) {
			if e := member(source, excluded); from[e] && !without[e] {
				events = append(events, Event{Kind: kind, Membership: e})
			}
		}
	}
	step(Added, next, m, false)
	step(Added, next, m, true)
	step(Removed, m, next, true)
	step(Removed, m, next, false)
	return events
}

func TestViewFollowsRandomChangesAndRestarts(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	var (
		view            View
		agent, replayed = model{}, model{}
		held            uint
		learning        bool
	)
	status := func() []Event {
		return []Event{{Kind: InterfaceChanged, Status: &InterfaceStatus{Name: "lan0", State: StateUp, Learning: learning}}}
	}
	for step := range 20_000 {
		var events []Event
		before, next := replayed.traffic(), randomModel(r)
		switch r.IntN(5) {
		case 0:
			agent, held, learning = next, before, r.IntN(4) > 0
			events = view.replace(append(status(), model{}.eventsTo(next)...))
		case 1:
			learning = false
			events = view.apply(status())
		default:
			events = view.apply(agent.eventsTo(next))
			agent = next
		}
		want := agent.traffic()
		if learning {
			want |= held
		}
		for _, event := range events {
			if event.Kind == InterfaceChanged {
				continue
			}
			if replayed[event.Membership] == (event.Kind == Added) {
				t.Fatalf("step %d: %v changes nothing", step, event)
			}
			if replayed[event.Membership] = true; event.Kind == Removed {
				delete(replayed, event.Membership)
			}
			if before&want&^replayed.traffic() != 0 {
				t.Fatalf("step %d: %v interrupts a wanted source, in %v", step, event, events)
			}
		}
		viewed := model{}
		for m := range view.Memberships() {
			viewed[m] = view.Has(m)
		}
		if replayed.traffic() != want || !maps.Equal(viewed, replayed) || !learning && !maps.Equal(replayed, agent) {
			t.Fatalf("step %d: agent %v, held %b, learning %t, but replayed %v and view %v", step, agent, held, learning, replayed, viewed)
		}
	}
}

func TestViewForgetsARemovedInterface(t *testing.T) {
	var view View
	lan0, lan1 := InterfaceStatus{Name: "lan0", State: StateUp}, InterfaceStatus{Name: "lan1", State: StateDown}
	view.replace([]Event{{Kind: InterfaceChanged, Status: &lan0}, {Kind: InterfaceChanged, Status: &lan1}})
	view.apply([]Event{{Kind: InterfaceChanged, Status: &InterfaceStatus{Name: "lan0", State: StateRemoved}}})
	if got, ok := view.Interface("lan0"); ok {
		t.Errorf("Interface(lan0) = %v, want none", got)
	}
	if got := slices.Collect(view.Interfaces()); !slices.Equal(got, []InterfaceStatus{lan1}) {
		t.Errorf("Interfaces() = %v, want only %v", got, lan1)
	}
}

func BenchmarkViewJoinAndLeave(b *testing.B) {
	for _, size := range []int{1000, 1_000_000} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			var view View
			for i := range size {
				group := netip.AddrFrom16([16]byte{0xff, 0x3e, 13: byte(i >> 16), byte(i >> 8), byte(i)})
				view.apply([]Event{{Kind: Added, Membership: Membership{Interface: "lan0", Group: group}}})
			}
			m := member(netip.Addr{}, false)
			for b.Loop() {
				view.apply([]Event{{Kind: Added, Membership: m}, {Kind: Removed, Membership: m}})
			}
		})
	}
}
