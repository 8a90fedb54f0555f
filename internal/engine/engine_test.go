package engine_test

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/engine"
	"github.com/mld-agent/mld-agent/internal/engine/enginetest"
	"github.com/mld-agent/mld-agent/internal/engine/hub"
	"github.com/mld-agent/mld-agent/internal/linux/links"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/internal/selector"
)

var (
	link  = enginetest.Link
	group = enginetest.Group(1)
)

// watched is a rig with a subscriber, whose events read as in "lan0+" or "lan0:up".
type watched struct {
	*enginetest.Rig
	t      *testing.T
	events []string
}

func watch(t *testing.T, test func(*watched)) {
	synctest.Test(t, func(t *testing.T) {
		w := &watched{Rig: enginetest.New(), t: t}
		source := hub.Publisher{Loop: w, State: w.Engine}
		go func() { _ = w.Hub.Stream(t.Context(), source, hub.Request{Heartbeat: time.Hour}, w.record) }()
		w.want("eth0:absent")
		test(w)
	})
}

func (w *watched) record(m *hub.Message) error {
	for _, e := range m.Events {
		switch {
		case e.Status == nil:
			w.events = append(w.events, e.Interface+[...]string{"+", "-"}[e.Change.Op])
		case e.Status.Learning:
			w.events = append(w.events, e.Interface+":"+e.Status.State.String()+",learning")
		default:
			w.events = append(w.events, e.Interface+":"+e.Status.State.String())
		}
	}
	return nil
}

func (w *watched) want(events string) {
	w.t.Helper()
	synctest.Wait()
	equal(w.t, strings.Join(w.events, " "), events)
	w.events = nil
}

// wantSent checks the messages since the last check.
func (w *watched) wantSent(want ...string) {
	w.t.Helper()
	var got []string
	for _, s := range w.Ports.Sent {
		got = append(got, fmt.Sprint(s.At, s.Index, s.From))
	}
	equal(w.t, strings.Join(got, "; "), strings.Join(want, "; "))
	w.Ports.Sent = nil
}

func (w *watched) view(name selector.Pattern) engine.Interface {
	return w.Engine.Interfaces(w.Now, selector.Interfaces{name})[0]
}

func equal[T comparable](t *testing.T, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func TestWaitsForAnAddressAndThenLearns(t *testing.T) {
	watch(t, func(w *watched) {
		for _, problem := range []string{"none", "tentative"} {
			w.SetLink(links.Link{Index: 1, Name: "eth0", AddressProblem: problem})
			w.Wait(time.Second)
			w.want("eth0:waiting,learning")
			equal(w.t, w.view("eth0").Detail, problem)
		}
		w.SetLink(link(1, "eth0"))
		w.Wait(41250*time.Millisecond - 1)
		w.want("eth0:up,learning")
		w.Wait(1)
		w.want("eth0:up")
		w.wantSent("2s 1 fe80::5", "33.25s 1 fe80::5")
	})
}

func TestLinkDownDuringALeave(t *testing.T) {
	watch(t, func(w *watched) {
		w.SetLink(link(1, "eth0"))
		w.Report(1, mld.ToExclude, group)
		w.Report(1, mld.ToInclude, group)
		w.Wait(time.Second / 2)
		w.SetLink(links.Link{Index: 1, Name: "eth0", Problem: "no carrier"})
		w.want("eth0:up,learning eth0+ eth0- eth0:down")
		equal(w.t, w.Engine.Next(), deadline.Never)
		w.SetLink(link(1, "eth0"))
		w.Report(1, mld.IsExclude, group)
		w.Wait(260*time.Second - 1)
		w.want("eth0:up,learning eth0+ eth0:up")
		w.Wait(1)
		w.want("eth0-")
	})
}

func TestInterfaceReturnsWithANewIndex(t *testing.T) {
	watch(t, func(w *watched) {
		for index := 1; index <= 2; index++ {
			w.SetLink(link(index, "eth0"))
			w.Report(index, mld.IsExclude, group)
			w.DeleteLink(index)
			w.want("eth0:up,learning eth0+ eth0- eth0:absent")
			equal(w.t, w.Ports.IsOpen(index), false)
		}
		w.wantSent("0s 1 fe80::5", "0s 2 fe80::5")
	})
}

func TestLinksWithOneAddressAreKeptApartAndRenamed(t *testing.T) {
	watch(t, func(w *watched) {
		w.SetLink(link(1, "lan0"))
		w.SetLink(link(2, "lan1"))
		w.Report(2, mld.IsExclude, group)
		w.want("lan0:up,learning lan1:up,learning lan1+")
		w.wantSent("0s 1 fe80::5", "0s 2 fe80::5")

		w.SetLink(link(1, "lan1")) // a swap, as a resync shows it
		w.SetLink(link(2, "lan0"))
		w.Report(2, mld.IsExclude, group)
		w.want("lan0:removed lan1- lan1:removed lan1:up,learning lan0:up,learning lan0+")

		w.SetLink(link(2, "wan0"))
		w.want("lan0- lan0:removed")
		equal(w.t, w.Ports.IsOpen(2), false)
	})
}

func TestFailedOpenIsRetried(t *testing.T) {
	watch(t, func(w *watched) {
		w.Ports.OpenErr = errors.New("too many open files")
		w.SetLink(link(1, "eth0"))
		w.Wait(10*time.Second - 1)
		w.want("eth0:down")
		equal(w.t, w.view("eth0").Detail, "too many open files")
		w.Ports.OpenErr = nil
		w.Wait(1)
		w.want("eth0:up,learning")
		w.wantSent("10s 1 fe80::5")
	})
}

func TestAddressChangeKeepsGroups(t *testing.T) {
	watch(t, func(w *watched) {
		l := link(1, "eth0")
		w.SetLink(l)
		w.Report(1, mld.IsExclude, group)
		l.Addresses = []netip.Addr{netip.MustParseAddr("fe80::1"), enginetest.Self}
		w.SetLink(l)
		w.want("eth0:up,learning eth0+")
		l.Addresses = l.Addresses[:1]
		w.SetLink(l)
		w.want("eth0:up,learning")
		w.wantSent("0s 1 fe80::5", "0s 1 fe80::1")
		equal(w.t, w.view("eth0").Groups, 1)
		equal(w.t, w.Ports.Joins, 2)
	})
}

func TestFaultsAreAllCountedButLoggedOnceAMinute(t *testing.T) {
	watch(t, func(w *watched) {
		w.Ports.SendErr = errors.New("no buffer space")
		w.SetLink(link(1, "eth0"))
		for range 120 {
			w.Hear(1, enginetest.Source(1), mld.Message{Type: mld.ReportV1, Group: group})
			w.Hear(1, netip.IPv6Unspecified(), mld.Message{Type: mld.ReportV1, Group: group})
			w.Report(1, mld.IsExclude, netip.MustParseAddr("ff3e::1"))
			w.Wait(time.Second)
		}
		want := engine.Counters{SendErrors: 2}
		want.Received[mld.ReportV2] = 120
		for _, reason := range []discard.Reason{discard.SourceNotLinkLocal, discard.UnspecifiedSource, discard.AnySourceInSSMRange} {
			want.Discarded[reason] = 120
		}
		equal(w.t, w.view("eth0").Counters, want)
		for message, count := range map[string]int{"dropped a packet": 2, "ignored a record": 2, "cannot send": 1} {
			equal(w.t, w.Logs.FilterMessage(message).Len(), count)
		}
	})
}

func TestGeneralQueriesGoFirstInAMassExpiry(t *testing.T) {
	r := enginetest.New()
	for index := 1; index <= 4; index++ {
		r.SetLink(link(index, fmt.Sprint("lan", index)))
		r.Fill(index, 10000)
	}
	r.Wait(259 * time.Second)
	r.Ports.Sent = nil
	r.Engine.Advance(deadline.Time(281250 * time.Millisecond)) // the groups have been due for longer
	equal(t, len(r.Ports.Sent), 4)
	// So late a turn counts as a pause, after which the queries get their response time.
	r.Now = deadline.Time(281250 * time.Millisecond)
	r.Wait(12500*time.Millisecond - 1)
	r.Engine.Advance(r.Now + 1)
	left := 0
	for _, view := range r.Engine.Interfaces(r.Now, nil) {
		left += view.Groups
	}
	if left < 30000 || left == 40000 {
		t.Errorf("one step left %d of 40000 groups, want it to expire a bounded few", left)
	}
}
