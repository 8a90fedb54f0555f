package frr

import (
	"errors"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/integrations/frr/pim6d"
)

var (
	one = pim6d.Channel{Group: netip.MustParseAddr("ff1e::1")}
	two = pim6d.Channel{Group: netip.MustParseAddr("ff3e::2"), Source: netip.MustParseAddr("2001:db8::a")}
)

// recorder is a Method that notes what it was last told.
type recorder struct {
	inherited map[string][]pim6d.Channel
	last      Link
}

func (m *recorder) Inherited() map[string][]pim6d.Channel { return m.inherited }
func (m *recorder) Close() error                          { return nil }

func (m *recorder) Sync(_ time.Time, link Link) (Progress, error) {
	m.last = link
	m.last.Wanted = maps.Clone(link.Wanted)
	return Progress{Counts: Counts{Installed: len(link.Wanted)}}, nil
}

type rig struct {
	*reconciler
	t    *testing.T
	told *Link
	now  time.Time
}

func newRig(t *testing.T, inherited ...pim6d.Channel) *rig {
	method, now := &recorder{inherited: map[string][]pim6d.Channel{"lan0": inherited}}, time.Unix(1e9, 0)
	r := &rig{newReconciler(now, method, DefaultHoldTime), t, &method.last, now}
	r.applyPoll(pim6d.State{Run: "1", Interfaces: map[string]pim6d.Interface{"lan0": {}}}, nil)
	return r
}

func (r *rig) send(events ...client.Event) {
	r.applyUpdate(r.now, client.Update{Kind: client.Changed, Events: events})
	r.sync(r.now, true)
}

func (r *rig) pass(d time.Duration) (expired bool) {
	r.now = r.now.Add(d)
	expired = r.expire(r.now)
	r.sync(r.now, true)
	return expired
}

func (r *rig) want(channels ...pim6d.Channel) {
	r.t.Helper()
	if got := slices.SortedFunc(maps.Keys(r.told.Wanted), pim6d.Channel.Compare); !slices.Equal(got, channels) {
		r.t.Fatalf("the method was told %v, want %v", got, channels)
	}
}

func (r *rig) wantProblem(text string) {
	r.t.Helper()
	if s := r.status(); s.InSync || !strings.Contains(strings.Join(s.Problems, "\n"), text) {
		r.t.Errorf("got %+v, want the problem %q", s, text)
	}
}

func event(kind client.EventKind, c pim6d.Channel) client.Event {
	return client.Event{Kind: kind, Membership: client.Membership{Interface: "lan0", Group: c.Group, Source: c.Source}}
}

func linkIs(state client.State, learning bool) client.Event {
	return client.Event{Kind: client.InterfaceChanged, Status: &client.InterfaceStatus{Name: "lan0", State: state, Learning: learning}}
}

func TestChangesCoalesce(t *testing.T) {
	r := newRig(t)
	r.send(linkIs(client.StateUp, false), event(client.Added, one), event(client.Added, two), event(client.Removed, one))
	if !slices.Equal(r.told.Changed, []pim6d.Channel{two}) || !r.status().InSync {
		t.Errorf("changed %v, status %+v", r.told.Changed, r.status())
	}
}

func TestExcludedSourceIsFedAsAnySource(t *testing.T) {
	r := newRig(t)
	excluded := event(client.Added, pim6d.Channel{Group: one.Group, Source: two.Source})
	excluded.Membership.Excluded = true
	r.send(linkIs(client.StateUp, false), event(client.Added, one), excluded)
	r.want(one)
}

func TestInheritedLastsUntilLearningEnds(t *testing.T) {
	r := newRig(t, one, two)
	r.pass(DefaultHoldTime - time.Second)
	r.send(linkIs(client.StateUp, true), event(client.Added, one))
	r.pass(time.Hour)
	r.want(one, two)
	r.send(linkIs(client.StateUp, false))
	r.want(one)
}

func TestLeaveDuringLearningIsNotPutOff(t *testing.T) {
	r := newRig(t, one, two)
	r.send(linkIs(client.StateUp, true), event(client.Added, one))
	r.send(event(client.Removed, one))
	r.want(two)
}

func TestInheritedGoesIfTheAgentLacksTheInterface(t *testing.T) {
	r := newRig(t, one)
	r.send()
	r.want()
}

func TestHoldTime(t *testing.T) {
	r := newRig(t)
	r.send(linkIs(client.StateUp, false), event(client.Added, one))
	r.pass(time.Hour)
	r.applyUpdate(r.now, client.Update{Kind: client.OutOfSync, Err: client.ErrSilent})
	r.pass(DefaultHoldTime - time.Second)
	r.applyUpdate(r.now, client.Update{Kind: client.OutOfSync, Err: errors.New("refused")})
	r.want(one)
	r.wantProblem("kept for 1m0s")
	if !r.pass(time.Second) || r.pass(time.Hour) {
		t.Error("the hold time did not run out exactly once")
	}
	r.want()
	r.wantProblem("withdrawn")
}

func TestLostLinkIsUnsteadyForAWhile(t *testing.T) {
	for state, grace := range map[client.State]time.Duration{client.StateUp: flapGrace, client.StateDown: lossGrace} {
		r := newRig(t)
		r.send(linkIs(client.StateUp, false))
		r.send(linkIs(client.StateDown, false), linkIs(state, false))
		r.pass(grace - 1)
		during := r.told.Unsteady
		r.pass(1)
		if !during || r.told.Unsteady {
			t.Errorf("%v: unsteady %t, then %t", state, during, r.told.Unsteady)
		}
	}
}

func TestProblems(t *testing.T) {
	r := newRig(t)
	r.send(linkIs(client.StateUp, false), event(client.Added, one))
	r.applyPoll(pim6d.State{Run: "1"}, nil)
	r.wantProblem(`lan0: PIM is off: enter "ipv6 pim"`)
	r.applyPoll(pim6d.State{Run: "1", Interfaces: map[string]pim6d.Interface{"lan0": {OwnMLD: true}}}, nil)
	r.wantProblem(`"no ipv6 mld"`)
	r.applyPoll(pim6d.State{}, errors.New("pim6d is gone"))
	r.wantProblem("pim6d is gone")
	if s := r.status(); s.Pending != 1 || s.Installed != 0 {
		t.Errorf("without pim6d: %+v", s.Counts)
	}
}
