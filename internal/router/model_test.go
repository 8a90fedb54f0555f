package router_test

import (
	"flag"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

// TestMain fixes the seed. The command line can still override it.
func TestMain(m *testing.M) {
	for name, value := range map[string]string{"rapid.seed": "3810", "rapid.checks": "500", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	os.Exit(m.Run())
}

// model is RFC 3810 §7 and §8.3.2 for one group at a querier, kept naive.
// Timers count down, and a source whose timer is zero is excluded.
type model struct {
	exclude           bool
	filter, olderHost time.Duration
	timers            map[rune]time.Duration
}

func (m *model) pass(d time.Duration) {
	m.filter, m.olderHost = max(0, m.filter-d), max(0, m.olderHost-d)
	m.exclude = m.filter > 0
	for s, timer := range m.timers {
		if m.timers[s] = max(0, timer-d); !m.exclude && timer <= d {
			delete(m.timers, s)
		}
	}
	if !m.exclude && len(m.timers) == 0 {
		m.olderHost = 0
	}
}

func (m *model) apply(kind mld.RecordType, list string) {
	const mali, llqt = 260 * sec, 2 * sec
	if m.olderHost > 0 && (kind == mld.Block || kind == mld.ToExclude) {
		list = ""
	}
	for _, s := range "abcd" {
		timer, known := m.timers[s]
		listed := strings.ContainsRune(list, s)
		switch {
		case listed && (kind == mld.IsInclude || kind == mld.Allow || kind == mld.ToInclude):
			m.timers[s] = mali
		case !listed && kind.IsExclude():
			delete(m.timers, s)
		case known && (!listed && kind == mld.ToInclude || listed && (kind == mld.Block || kind == mld.ToExclude)):
			m.timers[s] = min(timer, llqt)
		case known || !listed:
		case m.exclude && kind == mld.IsExclude:
			m.timers[s] = mali
		case m.exclude:
			m.timers[s] = min(m.filter, llqt)
		case kind.IsExclude():
			m.timers[s] = 0
		}
	}
	if kind.IsExclude() {
		m.exclude, m.filter = true, mali
	} else if kind == mld.ToInclude {
		m.filter = min(m.filter, llqt)
	}
}

func (m *model) String() string {
	text := "IN"
	if m.exclude {
		text = fmt.Sprint("EX=", m.filter.Seconds())
	} else if len(m.timers) == 0 {
		return ""
	}
	for _, s := range slices.Sorted(maps.Keys(m.timers)) {
		if m.timers[s] == 0 {
			text += " !" + string(s)
		} else {
			text += fmt.Sprint(" ", string(s), "=", m.timers[s].Seconds())
		}
	}
	return text
}

// replica is what a subscriber builds from the changes.
type replica map[notify.Change]bool

func (v replica) wants(source netip.Addr) bool {
	return v[notify.Change{Group: groupG, Source: source}] ||
		v[notify.Change{Group: groupG}] && !v[notify.Change{Group: groupG, Source: source, Excluded: true}]
}

// follow applies the router's last batch, and checks it.
func (v replica) follow(t *rapid.T, r *rig) {
	kept := slices.DeleteFunc(sources("abcde"), func(s netip.Addr) bool { return !v.wants(s) || !r.Table().Wants(s, groupG) })
	for _, c := range r.out.Changes {
		entry := notify.Change{Group: c.Group, Source: c.Source, Excluded: c.Excluded}
		if v[entry] == (c.Op == notify.Add) {
			t.Fatalf("redundant change %+v", c)
		}
		if v[entry] = true; c.Op == notify.Remove {
			delete(v, entry)
		}
		if i := slices.IndexFunc(kept, func(s netip.Addr) bool { return !v.wants(s) }); i >= 0 {
			t.Fatalf("%v is unwanted after %+v", kept[i], c)
		}
	}
	r.out.Reset()
	entries := r.Entries()
	if len(entries) != len(v) || slices.ContainsFunc(entries, func(e notify.Change) bool { return !v[e] }) {
		t.Fatalf("replayed %v, but the table holds %v", v, entries)
	}
	for _, s := range sources("abcde") {
		if v.wants(s) != r.Table().Wants(s, groupG) {
			t.Fatalf("Wants(%v) disagrees with %v", s, v)
		}
	}
}

func TestAgainstModel(outer *testing.T) {
	pauses := rapid.SampledFrom([]time.Duration{250 * ms, sec, 2 * sec, 100 * sec, 258 * sec, 260 * sec})
	rapid.Check(outer, func(t *rapid.T) {
		r, m, view := newRig(outer), &model{timers: map[rune]time.Duration{}}, replica{}
		receive := func(message mld.Message) {
			r.Receive(r.clock(), &mld.Packet{Source: host, Message: message})
			view.follow(t, r)
		}
		for range 40 {
			switch kind := mld.RecordType(rapid.IntRange(1, 8).Draw(t, "kind")); kind {
			case 7:
				receive(mld.Message{Type: mld.ReportV1, Group: groupG})
				m.apply(mld.IsExclude, "")
				m.olderHost = 260 * sec
			case 8:
				receive(mld.Message{Type: mld.Done, Group: groupG})
				if m.olderHost > 0 {
					m.apply(mld.ToInclude, "")
				}
			default:
				list := rapid.StringOfN(rapid.RuneFrom([]rune("abcd")), 0, 4, -1).Draw(t, "sources")
				receive(mld.Message{Type: mld.ReportV2, Records: []mld.Record{{Type: kind, Group: groupG, Sources: sources(list)}}})
				m.apply(kind, list)
			}
			pause := pauses.Draw(t, "pause")
			for r.now += pause; r.Next() <= deadline.Time(r.now); view.follow(t, r) {
				r.Advance(r.Next())
			}
			if m.pass(pause); r.state() != m.String() {
				t.Fatalf("state %q, but the model has %q", r.state(), m)
			}
		}
	})
}
