package listener_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/listener"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
)

const (
	manyGroups = 50000
	// At an MTU of 1500 a report holds 72 bare records, or one of 89 sources.
	recordsPerReport, sourcesPerReport = 72, 89
)

func crowdedRig(t *testing.T, options ...func(*listener.Config)) (*rig, []netip.Addr) {
	r, groups := newRig(t, options...).roll(0), sequence("ff1e::1:0", manyGroups)
	for _, group := range groups {
		r.listenTo(1, group, filter.Any)
	}
	return r, groups
}

// wantCovered checks that each group is reported between two instants.
func wantCovered(t *testing.T, sent []sentMessage, groups []netip.Addr, from, to time.Duration) {
	t.Helper()
	seen := map[netip.Addr]bool{}
	for _, m := range sent {
		if from <= m.at && m.at <= to {
			seen[m.Group] = true
			for _, record := range m.Records {
				seen[record.Group] = true
			}
		}
	}
	if n := slices.IndexFunc(groups, func(g netip.Addr) bool { return !seen[g] }); n >= 0 {
		t.Fatalf("%v is not reported from %v to %v", groups[n], from, to)
	}
}

// wantSpread checks that no window holds more than so many packets.
func wantSpread(t *testing.T, sent []sentMessage, most int, window time.Duration) {
	t.Helper()
	for n := most; n < len(sent); n++ {
		if sent[n].at-sent[n-most].at < window {
			t.Fatalf("over %d packets within %v, at %v", most, window, sent[n].at)
		}
	}
}

func TestLongSourceLists(t *testing.T) {
	list := sequence("2001:db8::1", 1024)
	for _, c := range []struct {
		exclude bool
		packets int
		want    []netip.Addr
	}{{false, 12, list}, {true, 1, list[:sourcesPerReport]}} {
		r := newRig(t).listen(filter.Filter{Exclude: c.exclude, Sources: list})
		for _, sent := range [][]sentMessage{r.take(0), r.take(sec), r.query(general, sec).take(sec), r.query(groupG, sec).take(sec)} {
			var got []netip.Addr
			for _, m := range sent {
				got = append(got, m.Records[0].Sources...)
			}
			if len(sent) != c.packets || !slices.Equal(got, c.want) {
				t.Fatalf("exclude=%v: %d sources in %d packets", c.exclude, len(got), len(sent))
			}
		}
		r.end()
	}
}

func TestManyGroupsJoinAnswerAndLeave(t *testing.T) {
	t.Parallel()
	r, groups := crowdedRig(t)
	sent := r.take(20 * sec)
	wantCovered(t, sent, groups, 0, 200*ms)
	wantSpread(t, sent, 18, ms)

	sent = r.query(general, 10*sec).take(20 * sec)
	wantCovered(t, sent, groups, 20*sec, 30*sec)
	wantSpread(t, sent, 1, 10*ms)
	if want := manyGroups/recordsPerReport + 1; len(sent) != want {
		t.Fatalf("%d packets, want %d", len(sent), want)
	}

	r.CloseAll(r.clock())
	wantCovered(t, r.take(2*sec), groups, 40*sec, 40*sec+200*ms)
	if r.end(); !r.IsIdle() {
		t.Fatal("state is left")
	}
}

func TestManyGroupsAndOverlappingQueries(t *testing.T) {
	t.Parallel()
	r, groups := crowdedRig(t)
	for _, c := range []struct{ first, gap, second time.Duration }{
		{10 * sec, 0, 10 * sec},
		{10 * sec, 5 * sec, 10 * sec},
		{10 * sec, 8 * sec, 60 * sec},
		{60 * sec, 5 * sec, sec},
		{sec, 0, 60 * sec},
	} {
		start := r.settle().now
		sent := r.query(general, c.first).run(c.gap).query(general, c.second).take(100 * sec)
		wantCovered(t, sent, groups, start, start+c.first)
		wantCovered(t, sent, groups, start+c.gap, start+c.gap+c.second)
		wantSpread(t, sent, 1, ms)
	}

	// A group whose turn has passed still answers a query of its own.
	sent := r.query(general, 10*sec).take(8 * sec)
	early, start := sent[0].Records[0].Group, r.now
	wantCovered(t, r.roll(0.9).query(early, 5*sec).take(5*sec), []netip.Addr{early}, start, start+5*sec)
	r.end()
}

func TestLeavesDuringAnAnswerSkipNoOtherGroup(t *testing.T) {
	t.Parallel()
	r, groups := crowdedRig(t)
	start := r.settle().query(general, 10*sec).now
	r.run(4 * sec)
	var kept []netip.Addr
	for n, group := range groups {
		if n%3 == 0 {
			r.listenTo(1, group, none)
		} else {
			kept = append(kept, group)
		}
	}
	wantCovered(t, r.take(6*sec), kept, start, start+10*sec)
	r.end()
}

func TestManyGroupsInVersion1(t *testing.T) {
	t.Parallel()
	r, groups := crowdedRig(t, version1)
	wantCovered(t, r.take(30*sec), groups, 0, 20*sec)
	sent := r.queryV1(general, 10*sec).take(20 * sec)
	wantCovered(t, sent, groups, 30*sec, 40*sec)
	wantSpread(t, sent, 100, 10*ms)
	if len(sent) != manyGroups || sent[0].Type != mld.ReportV1 {
		t.Fatalf("%d messages, the first a %v", len(sent), sent[0].Type)
	}
	r.end()
}

func TestAFloodOfVersion1QueriesStarvesNoGroup(t *testing.T) {
	t.Parallel()
	r, groups := crowdedRig(t)
	r.settle()
	for range 200 {
		if r.queryV1(general, 10*sec); len(r.Advance(r.clock())) > 0 {
			t.Fatal("an answer without a delay")
		}
	}
	// What the sweep has not reached by now, it could no longer spread.
	r.now += 5 * sec
	sent := r.take(5 * sec)
	wantCovered(t, sent, groups, 20*sec, 30*sec)
	if late := len(sent) - slices.IndexFunc(sent, func(m sentMessage) bool { return m.at > 25*sec }); late > manyGroups*6/10 {
		t.Fatalf("%d answers fall into the second half", late)
	}
}

func TestQueriedSourcesAreBoundedOverAllGroups(t *testing.T) {
	r, groups, queried := newRig(t), sequence("ff1e::1:0", 1000), sequence("2001:db8::1", 80)
	for _, group := range groups {
		r.listenTo(1, group, filter.Any)
	}
	r.settle()
	for _, group := range groups {
		r.query(group, sec, queried...)
	}
	sent, recorded := r.take(sec), 0
	for _, m := range sent {
		for _, record := range m.Records {
			recorded += len(record.Sources)
		}
	}
	if wantCovered(t, sent, groups, 20*sec, 21*sec); recorded == 0 || recorded > 1<<14 {
		t.Fatalf("%d sources were recorded", recorded)
	}
}

func TestOneSocketsChangeDoesNotReadTheOthers(t *testing.T) {
	r, list := newRig(t), sequence("2001:db8::1", 200)
	for n := range 4000 {
		r.listenTo(listener.Socket(n), groupG, filter.Filter{Exclude: n%2 == 0, Sources: list[n%100:][:100]})
		if work := r.TakeWork(); work > 1000 {
			t.Fatalf("socket %d took %d of work", n, work)
		}
	}
}
