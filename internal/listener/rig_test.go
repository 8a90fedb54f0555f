package listener_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/listener"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
)

const (
	ms  = time.Millisecond
	sec = time.Second
	mtu = 1500
)

var (
	addr = netip.MustParseAddr

	self, neighbor = addr("fe80::100"), addr("fe80::1")
	groupG, groupH = addr("ff1e::1"), addr("ff1e::2")
	general        netip.Addr
	none           filter.Filter
)

// A rig drives one listener in virtual time, through the wire format. A letter
// from a to f is a source, and what is sent reads:
//
//	ALLOW(a) BLOCK(b)   one MLDv2 report about G
//	IS_EX()@ff1e::2     a record about another group
//	Report; Done        two MLDv1 messages
type rig struct {
	*listener.Listener
	t    *testing.T
	dice dice
	now  time.Duration
	sent []sentMessage
}

type sentMessage struct {
	at time.Duration
	mld.Message
}

// dice is a seeded source that a test can load.
type dice struct {
	rand.Source
	fraction float64 // unless zero, each delay is this much of its range
}

func (d *dice) Uint64() uint64 {
	if d.fraction == 0 {
		return d.Source.Uint64()
	}
	return uint64(d.fraction*(1<<63))<<1 | 1
}

func defaultConfig() listener.Config {
	return listener.Config{Version: mld.V2, Timers: mld.DefaultTimers(), MaxGroups: 65536, MaxSources: 1024}
}

func version1(c *listener.Config) { c.Version = mld.V1 }

// newRig returns a started listener whose delays are half their range.
func newRig(t *testing.T, options ...func(*listener.Config)) *rig {
	config := defaultConfig()
	for _, option := range options {
		option(&config)
	}
	r := &rig{t: t, dice: dice{rand.NewPCG(2710, 3810), 0.5}}
	r.Listener = listener.New(config, rand.New(&r.dice))
	r.SetMTU(mtu)
	r.Start(0)
	return r
}

func (r *rig) clock() deadline.Time { return deadline.Time(r.now) }

func (r *rig) roll(fraction float64) *rig {
	r.dice.fraction = fraction
	return r
}

func (r *rig) listenTo(socket listener.Socket, group netip.Addr, f filter.Filter) *rig {
	r.t.Helper()
	if err := r.Listen(r.clock(), socket, group, f); err != nil {
		r.t.Fatal(err)
	}
	return r
}

func (r *rig) listen(f filter.Filter) *rig { return r.listenTo(1, groupG, f) }

// settle passes over the reports of a scenario's set-up.
func (r *rig) settle() *rig {
	r.take(20 * sec)
	return r
}

func (r *rig) hear(m mld.Message) *rig {
	r.Receive(r.clock(), &overWire(r.t, neighbor, m).Message)
	return r
}

func (r *rig) query(group netip.Addr, delay time.Duration, sources ...netip.Addr) *rig {
	return r.hear(mld.Message{Type: mld.QueryV2, Group: group, MaxResponseDelay: delay, Sources: sources})
}

func (r *rig) queryV1(group netip.Addr, delay time.Duration) *rig {
	return r.hear(mld.Message{Type: mld.QueryV1, Group: group, MaxResponseDelay: delay})
}

func (r *rig) reportV1() *rig { return r.hear(mld.Message{Type: mld.ReportV1, Group: groupG}) }

// run lets time pass, and wakes the listener only when it asks to be woken.
func (r *rig) run(span time.Duration) *rig {
	until := r.now + span
	for r.Next() <= deadline.Time(until) {
		r.now = max(r.now, time.Duration(r.Next()))
		for _, m := range r.Advance(r.clock()) {
			r.sent = append(r.sent, sentMessage{r.now, overWire(r.t, self, m).Message})
		}
	}
	r.now = until
	return r
}

// take runs, and returns all that was sent since the last take.
func (r *rig) take(span time.Duration) (sent []sentMessage) {
	sent, r.sent = r.run(span).sent, nil
	return sent
}

// within checks all that is sent in the coming span.
func (r *rig) within(span time.Duration, want string) *rig {
	r.t.Helper()
	var texts []string
	for _, m := range r.take(span) {
		texts = append(texts, describe(m.Message))
	}
	if got := strings.Join(texts, "; "); got != want {
		r.t.Fatalf("by %v: got %q, want %q", r.now, got, want)
	}
	return r
}

func (r *rig) atOnce(want string) *rig {
	r.t.Helper()
	return r.within(0, want)
}

// after checks for silence, and then for what is sent as the span ends.
func (r *rig) after(span time.Duration, want string) *rig {
	r.t.Helper()
	const early, late = 10 * time.Microsecond, time.Microsecond // for rounding, here and in earlier steps
	return r.within(span-early, "").within(early+late, want)
}

// end checks for an hour of silence, and that no timer is left.
func (r *rig) end() {
	r.t.Helper()
	if r.within(time.Hour, ""); r.Next() != deadline.Never {
		r.t.Fatalf("a timer is left for %v", time.Duration(r.Next()))
	}
}

func (r *rig) wantVersion(want mld.Version) *rig {
	r.t.Helper()
	if r.Version() != want {
		r.t.Fatalf("at %v: version %d, want %d", r.now, r.Version(), want)
	}
	return r
}

type failer interface{ Fatalf(string, ...any) }

func overWire(t failer, from netip.Addr, m mld.Message) *mld.Packet {
	data := m.Packet(from)
	packet, reason := new(mld.Parser).Parse(data, mld.Checks{Version: mld.V2})
	if reason != discard.None || m.Type == mld.ReportV2 && len(data) > mtu {
		t.Fatalf("a %v of %d octets is unfit for the link (%v)", m.Type, len(data), reason)
	}
	return packet
}

func describe(m mld.Message) string {
	about := func(group netip.Addr) string {
		if group == groupG {
			return ""
		}
		return "@" + group.String()
	}
	if m.Type != mld.ReportV2 {
		return map[mld.Type]string{mld.ReportV1: "Report", mld.Done: "Done"}[m.Type] + about(m.Group)
	}
	var texts []string
	for _, record := range m.Records {
		letters := ""
		for _, source := range record.Sources {
			letters += strings.TrimPrefix(source.String(), "2001:db8::")
		}
		texts = append(texts, fmt.Sprintf("%v(%s)%s", record.Type, letters, about(record.Group)))
	}
	slices.Sort(texts)
	return strings.Join(texts, " ")
}

func sources(letters string) (list []netip.Addr) {
	for _, l := range letters {
		list = append(list, addr("2001:db8::"+string(l)))
	}
	return list
}

func include(letters string) filter.Filter {
	return filter.Filter{Sources: filter.NewSet(sources(letters)...)}
}

func exclude(letters string) filter.Filter {
	return filter.Filter{Exclude: true, Sources: include(letters).Sources}
}

// sequence returns count addresses from first on.
func sequence(first string, count int) (list []netip.Addr) {
	for a := addr(first); len(list) < count; a = a.Next() {
		list = append(list, a)
	}
	return list
}
