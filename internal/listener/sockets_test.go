package listener_test

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/mld-agent/mld-agent/internal/listener"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
)

func TestSocketsMerge(t *testing.T) {
	r := newRig(t)
	for _, step := range []struct {
		socket      listener.Socket
		set, merged filter.Filter
		report      string
	}{
		{1, include("ab"), include("ab"), "ALLOW(ab)"},
		{2, include("bc"), include("abc"), "ALLOW(c)"},
		{1, include("a"), include("abc"), ""},
		{3, exclude("cde"), exclude("de"), "TO_EX(de)"},
		{4, exclude("aef"), exclude("e"), "ALLOW(d)"},
		{5, none, exclude("e"), ""},
		{3, none, exclude("ef"), "BLOCK(f)"},
		{4, none, include("abc"), "TO_IN(abc)"},
		{2, none, include("a"), "BLOCK(bc)"},
		{1, none, none, "BLOCK(a)"},
	} {
		r.listenTo(step.socket, groupG, step.set).atOnce(step.report).within(sec, step.report)
		if got := r.Filter(groupG); !got.Equal(step.merged) {
			t.Fatalf("after %+v the filter is %v", step, got)
		}
	}
	if r.end(); !r.IsIdle() {
		t.Fatal("state is left")
	}
}

func TestASocketLeavesOnlyItsOwnGroups(t *testing.T) {
	r := newRig(t).listen(filter.Any).listenTo(1, groupH, filter.Any).listenTo(2, groupG, include("a")).settle()
	r.listen(none).listenTo(1, groupH, none)
	r.atOnce("TO_IN()@ff1e::2 TO_IN(a)").settle()
	if got := r.Addresses(); r.Len() != 1 || !slices.Equal(got, []netip.Addr{groupG}) {
		t.Fatalf("%d groups: %v", r.Len(), got)
	}
	r.CloseAll(r.clock())
	if r.atOnce("BLOCK(a)").IsIdle() {
		t.Fatal("idle with a retransmission owed")
	}
	if !r.within(sec, "BLOCK(a)").IsIdle() {
		t.Fatal("state is left")
	}
	r.end()
}

func TestRefusalsChangeNothing(t *testing.T) {
	from := func(list ...netip.Addr) filter.Filter { return filter.Filter{Sources: list} }
	for _, c := range []struct {
		group netip.Addr
		f     filter.Filter
		want  string
		limit bool
	}{
		{netip.Addr{}, filter.Any, "not an IPv6 multicast", false},
		{addr("2001:db8::1"), filter.Any, "2001:db8::1 is not an IPv6 multicast", false},
		{addr("224.1.1.1"), filter.Any, "224.1.1.1 is not an IPv6 multicast", false},
		{groupG, from(groupH), "source ff1e::2", false},
		{groupG, from(addr("::")), "source ::", false},
		{groupG, from(addr("192.0.2.1")), "source 192.0.2.1", false},
		{groupG, from(sequence("2001:db8::1", 1025)...), "1025 sources, but at most 1024", true},
		{groupH, filter.Any, "already listens to 1 groups", true},
	} {
		r := newRig(t, func(c *listener.Config) { c.MaxGroups = 1 }).listen(include("a")).settle()
		err := r.Listen(r.clock(), 1, c.group, c.f)
		if err == nil || !strings.Contains(err.Error(), c.want) || errors.Is(err, listener.ErrLimit) != c.limit {
			t.Errorf("got %v, want %q with limit=%v", err, c.want, c.limit)
		}
		r.query(general, sec).within(sec, "IS_IN(a)").end()
	}
}

func TestLeavingMakesRoomAtOnce(t *testing.T) {
	r := newRig(t, func(c *listener.Config) { c.MaxGroups = 1 }).listen(filter.Any).listenTo(2, groupG, include("a"))
	r.listenTo(2, groupG, none).listenTo(2, groupH, none).settle()
	r.listen(none).listenTo(1, groupH, filter.Any).atOnce("TO_EX()@ff1e::2 TO_IN()")
	if err := r.Listen(r.clock(), 1, groupG, filter.Any); !errors.Is(err, listener.ErrLimit) {
		t.Fatalf("joining the group just left gave %v", err)
	}
}

func TestUnreportableGroups(t *testing.T) {
	for _, version := range []mld.Version{mld.V1, mld.V2} {
		for _, group := range []netip.Addr{mld.AllNodes, addr("ff01::5"), addr("ff10::5")} {
			r := newRig(t, func(c *listener.Config) { c.Version = version }).listenTo(1, group, filter.Any)
			if r.Len() != 0 || !r.Filter(group).Equal(filter.Any) {
				t.Fatalf("%v: %d reported, filter %v", group, r.Len(), r.Filter(group))
			}
			r.Start(r.clock())
			r.query(general, sec).query(group, sec).within(20*sec, "").listenTo(1, group, none).end()
		}
	}
	newRig(t).listenTo(1, addr("ff02::fb"), filter.Any).atOnce("TO_EX()@ff02::fb")
}

func TestStopAndStart(t *testing.T) {
	r := newRig(t).listen(include("a")).atOnce("ALLOW(a)").query(general, sec).query(groupG, sec)
	r.Stop()
	r.listenTo(1, groupH, exclude("b")).query(general, sec).queryV1(general, sec).wantVersion(mld.V2).end()
	for range 2 { // the second is a change of address
		r.Start(r.clock())
		r.atOnce("ALLOW(a) TO_EX(b)@ff1e::2").after(500*ms, "ALLOW(a) TO_EX(b)@ff1e::2").end()
	}

	r = newRig(t, version1).listen(filter.Any).settle()
	r.Start(r.clock())
	r.atOnce("Report").after(5*sec, "Report").end()
}
