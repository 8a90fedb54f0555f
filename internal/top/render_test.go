package top

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/google/go-cmp/cmp"
	"google.golang.org/protobuf/types/known/durationpb"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
)

const (
	include = mldv1.FilterMode_FILTER_MODE_INCLUDE
	exclude = mldv1.FilterMode_FILTER_MODE_EXCLUDE
)

func sampleView(name string, unwanted int) *view {
	routes := []*mldv1.Route{
		{Group: "ff1e::1", Source: "2001:db8::a", IncomingInterface: "wan0", PacketsPerSecond: 950, BitsPerSecond: 9.5e6, SinceLastPacket: durationpb.New(0)},
		{Group: "ff1e::1", Source: "2001:db8::b", IncomingInterface: "wan0", Problems: []*mldv1.Problem{{Cause: "source_excluded"}}},
		{Group: "ff3e::1", Source: "2001:db8::a", Problems: []*mldv1.Problem{{Cause: "no_route", Detail: "arrives on " + name, Cure: "add one"}}},
	}
	for n := range unwanted {
		routes = append(routes, &mldv1.Route{Group: fmt.Sprint("ff1e::2:", n), Source: "2001:db8::a", Problems: []*mldv1.Problem{{Cause: "no_listener"}}})
	}
	groups := []*mldv1.Group{
		{Interface: name, Group: "ff02::fb", Mode: exclude},
		{Interface: name, Group: "ff1e::1", Mode: exclude, Sources: []*mldv1.Source{{Address: "2001:db8::b"}}},
		{Interface: name, Group: "ff3e::1", Mode: include, Sources: []*mldv1.Source{{Address: "2001:db8::a", Forward: true}, {Address: "2001:db8::c", Forward: true}}},
	}
	hosts := []*mldv1.Listener{
		{Interface: name, Group: "ff1e::1", Mode: exclude},
		{Interface: name, Group: "ff1e::1", Mode: include, Sources: []string{"2001:db8::a"}},
		{Interface: name, Group: "ff1e::1", Mode: include, Sources: []string{"2001:db8::d"}},
	}
	return &view{
		forwarding: true, streams: findStreams(routes, groups, hosts, true),
		interfaces: []*mldv1.Interface{{Status: &mldv1.InterfaceStatus{Name: name, State: mldv1.InterfaceStatus_STATE_DOWN, Detail: "no carrier"}}},
		events:     []*mldv1.HistoryEvent{{Interface: name, Kind: "join", Group: "ff1e::1", Host: "fe80::2"}},
	}
}

func TestStreamsThatAreHeldBackComeFirst(t *testing.T) {
	want := `mld-agent top  00:00:00  streams: 4  held back: 1  in: 9.5Mbit/s  (q quits)

GROUP    SOURCE       LISTENERS  IN    PKT/S  BIT/S  LAST  CAUSE
ff3e::1  2001:db8::a  lan0       -     0      0      -     no_route
ff1e::1  2001:db8::a  lan0(2)    wan0  950    9.5M   0s    -
ff3e::1  2001:db8::c  lan0       -     -      -      -     not_arriving
ff1e::1  2001:db8::b  -          wan0  0      0      -     source_excluded

PROBLEMS
lan0: down: no carrier
ff3e::1: no_route: arrives on lan0; add one`
	v := sampleView("lan0", 0)
	v.events = nil
	if diff := cmp.Diff(want, strings.Join(reading{view: v}.render(80, 24), "\n")); diff != "" {
		t.Error(diff)
	}
}

func TestNarrowWindowKeepsTheCure(t *testing.T) {
	const want = "\nff3e::1: no_route: arrives on\n  lan0; add one\n"
	if screen := strings.Join(reading{view: sampleView("lan0", 0)}.render(30, 24), "\n"); !strings.Contains(screen, want) {
		t.Errorf("the screen lacks %q:\n%s", want, screen)
	}
}

func TestManyStreamsLeaveRoomForTheRest(t *testing.T) {
	screen := strings.Join(reading{view: sampleView("lan0", 1000)}.render(50, 24), "\n")
	for _, want := range []string{"no_route", "more; choose with --group", "lan0: down", "join", "source_excluded\n"} {
		if !strings.Contains(screen, want) {
			t.Errorf("the screen lacks %q:\n%s", want, screen)
		}
	}
}

func TestEverySizeIsKeptAndNoControlCharacterGetsThrough(t *testing.T) {
	const name = "\x1b[2J\a\u009b\x9b\u202e\t\n"
	for _, r := range []reading{{view: sampleView(name, 0)}, {view: sampleView(name, 30)}, {view: &view{}}, {err: errors.New(name)}} {
		for _, width := range []int{1, 2, 20, 80, 300} {
			for height := 1; height < 50; height++ {
				lines := r.render(width, height)
				if len(lines) == 0 || len(lines) > height {
					t.Fatalf("%d lines at %dx%d", len(lines), width, height)
				}
				for _, line := range lines {
					if !utf8.ValidString(line) || utf8.RuneCountInString(line) > width || strings.ContainsFunc(line, func(r rune) bool { return !unicode.IsPrint(r) }) {
						t.Fatalf("at %dx%d: %q", width, height, line)
					}
				}
			}
		}
	}
}
