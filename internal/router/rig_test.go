package router_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/router"
)

const (
	ms  = time.Millisecond
	sec = time.Second
)

var (
	addr = netip.MustParseAddr

	lowest, lower, self, higher = addr("fe80::1"), addr("fe80::2"), addr("fe80::5"), addr("fe80::9")
	host                        = addr("fe80::100")
	groupG                      = addr("ff1e::1")
)

// A rig drives one router in virtual time, through the wire format. It checks
// every output, in a short notation where a letter from a to f is a source:
//
//	+*  +a  +!a       any source, a source or an excluded source appears
//	-a leave          an entry goes, and why
//	Q(G)  Q(G,ab) S   specific queries, the second with the S flag
//	Q()               a General Query, if showGeneral is set
//	group_limit       a discarded packet or an ignored record
//
// One step's outputs are joined by "; ": changes, then queries, then discards.
type rig struct {
	*router.Router
	t           testing.TB
	config      router.Config
	out         membership.Output
	now         time.Duration
	group       netip.Addr // what G stands for
	showGeneral bool
	sent        []sentQuery
	seen        []string
}

type sentQuery struct {
	at time.Duration
	mld.Message
}

func version1(c *router.Config) { c.Version = mld.V1 }

// newRig returns a router that became querier at time zero.
func newRig(t testing.TB, options ...func(*router.Config)) *rig {
	r := &rig{t: t, config: router.DefaultConfig(), group: groupG}
	for _, option := range options {
		option(&r.config)
	}
	r.Router = router.New(0, r.config, nil, &r.out)
	r.setAddress(self)
	return r
}

// Entries returns the changes that build the router's state from nothing.
func (r *rig) Entries() []notify.Change { return entriesOf(r.Router) }

func entriesOf(r *router.Router) (entries []notify.Change) {
	for _, group := range r.Addresses() {
		entries = r.AppendEntries(entries, group)
	}
	return entries
}

func (r *rig) clock() deadline.Time { return deadline.Time(r.now) }

func (r *rig) setAddress(address netip.Addr) *rig {
	r.SetAddress(r.clock(), address)
	return r.drain()
}

func (r *rig) receive(packet []byte) *rig {
	var parser mld.Parser
	if parsed, reason := parser.Parse(packet, mld.Checks{Version: r.config.Version}); reason == discard.None {
		r.Receive(r.clock(), parsed)
	} else {
		r.seen = append(r.seen, reason.String())
	}
	return r.drain()
}

func (r *rig) hear(from netip.Addr, m mld.Message) *rig { return r.receive(m.Packet(from)) }

func (r *rig) records(records ...mld.Record) *rig {
	return r.hear(host, mld.Message{Type: mld.ReportV2, Records: records})
}

func (r *rig) record(kind mld.RecordType, letters string) *rig {
	return r.records(mld.Record{Type: kind, Group: r.group, Sources: sources(letters)})
}

func (r *rig) reportV1() *rig { return r.hear(host, mld.Message{Type: mld.ReportV1, Group: r.group}) }
func (r *rig) done() *rig     { return r.hear(host, mld.Message{Type: mld.Done, Group: r.group}) }

// generalQuery hears one that states the default timers.
func (r *rig) generalQuery(from netip.Addr) *rig {
	return r.hear(from, mld.DefaultTimers().Query(r.config.Version, netip.Addr{}))
}

// run lets time pass, and wakes the router only when it asks to be woken.
func (r *rig) run(until time.Duration) *rig {
	for r.Next() <= deadline.Time(until) {
		r.now = max(r.now, time.Duration(r.Next()))
		r.Advance(r.clock())
		r.drain()
	}
	r.now = until
	return r
}

// want checks all output since the last check.
func (r *rig) want(want string) {
	r.t.Helper()
	if got := strings.Join(r.seen, "; "); got != want {
		r.t.Fatalf("by %v: got %q, want %q", r.now, got, want)
	}
	r.seen = nil
}

// at checks that nothing happens until a nanosecond before the instant, and
// what happens at it.
func (r *rig) at(instant time.Duration, want string) {
	r.t.Helper()
	r.run(instant - 1)
	r.Advance(r.clock())
	r.drain().want("")
	r.run(instant).want(want)
}

// end checks that the table is empty, and stays silent for an hour.
func (r *rig) end() {
	r.t.Helper()
	if groups, sources := r.Table().Size(); groups != 0 || sources != 0 {
		r.t.Fatalf("%d groups and %d sources are left", groups, sources)
	}
	r.run(r.now + time.Hour).want("")
	if next := r.Table().Next(); next != deadline.Never {
		r.t.Fatalf("a timer is left for %v", time.Duration(next))
	}
}

// wantState checks G, written as "EX=260 a=2 !b": timers are in seconds.
func (r *rig) wantState(want string) {
	r.t.Helper()
	if got := r.state(); got != want {
		r.t.Fatalf("at %v: state %q, want %q", r.now, got, want)
	}
}

func (r *rig) state() string {
	g, ok := r.Table().Group(r.clock(), r.group)
	if !ok {
		return ""
	}
	text := "IN"
	if g.Exclude {
		text = fmt.Sprint("EX=", g.ExpiresIn.Seconds())
	}
	for _, s := range g.Sources {
		if s.Forward {
			text += fmt.Sprint(" ", letter(s.Address), "=", s.ExpiresIn.Seconds())
		} else {
			text += " !" + letter(s.Address)
		}
	}
	return text
}

// forget passes over the output of a scenario's set-up.
func (r *rig) forget() { r.seen = nil }

func (r *rig) drain() *rig {
	for _, change := range r.out.Changes {
		r.seen = append(r.seen, r.describeChange(change))
	}
	for _, query := range r.out.Messages {
		r.sent = append(r.sent, sentQuery{r.now, query})
		if query.Group.IsValid() || r.showGeneral {
			r.seen = append(r.seen, r.describeQuery(query))
		}
	}
	for _, ignored := range r.out.Ignored {
		r.seen = append(r.seen, ignored.Reason.String())
	}
	r.out.Reset()
	return r
}

func (r *rig) describeChange(c notify.Change) string {
	text := map[notify.Op]string{notify.Add: "+", notify.Remove: "-"}[c.Op]
	if c.Excluded {
		text += "!"
	}
	text += letter(c.Source)
	if c.Group != r.group {
		text += "@" + c.Group.String()
	}
	return text + map[notify.Reason]string{
		notify.Leave: " leave", notify.Timeout: " timeout", notify.LinkLoss: " link", notify.FilterChange: " filter",
		notify.Policy: " policy", notify.Cleared: " cleared", notify.Displaced: " displaced",
	}[c.Reason]
}

func (r *rig) describeQuery(q mld.Message) string {
	text := "Q("
	if q.Group == r.group {
		text += "G"
	} else if q.Group.IsValid() {
		text += q.Group.String()
	}
	if len(q.Sources) > 0 {
		text += ","
	}
	for _, source := range q.Sources {
		text += letter(source)
	}
	if q.Suppress {
		return text + ") S"
	}
	return text + ")"
}

func sources(letters string) (list []netip.Addr) {
	for _, l := range letters {
		list = append(list, addr("2001:db8::"+string(l)))
	}
	return list
}

func letter(source netip.Addr) string {
	if !source.IsValid() {
		return "*"
	}
	return strings.TrimPrefix(source.String(), "2001:db8::")
}

// sequence returns count addresses from first on.
func sequence(first string, count int) []netip.Addr {
	list := slices.Grow([]netip.Addr(nil), count)
	for a := addr(first); len(list) < count; a = a.Next() {
		list = append(list, a)
	}
	return list
}
