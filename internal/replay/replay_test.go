package replay_test

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/replay"
	"github.com/mld-agent/mld-agent/internal/replay/capture"
	"github.com/mld-agent/mld-agent/internal/router"
)

var (
	addr  = netip.MustParseAddr
	start = time.Unix(1_700_000_000, 0)

	group, source = addr("ff1e::1"), addr("2001:db8::a")
	general       netip.Addr
	join, leave   = report(mld.ToExclude), report(mld.ToInclude)
)

func report(kind mld.RecordType, sources ...netip.Addr) []byte {
	return (&mld.Message{Type: mld.ReportV2, Records: []mld.Record{{Type: kind, Group: group, Sources: sources}}}).Packet(addr("fe80::a"))
}

func messageV1(kind mld.Type) []byte {
	return (&mld.Message{Type: kind, Group: group}).Packet(addr("fe80::a"))
}

func query(from string, version mld.Version, group netip.Addr, sources ...netip.Addr) []byte {
	timers := mld.DefaultTimers()
	timers.QueryInterval = time.Minute
	m := timers.Query(version, group)
	m.Sources = sources
	return m.Packet(addr(from))
}

// at returns a frame on lan0. One without a packet only moves the clock.
func at(seconds float64, packet []byte) capture.Frame {
	frame := capture.Frame{Time: start.Add(time.Duration(seconds * float64(time.Second))), Link: capture.Link{Device: "lan0"}, Packet: packet}
	if packet != nil {
		frame.Content = capture.IPv6
	}
	return frame
}

func with(frame capture.Frame, change func(*capture.Frame)) capture.Frame {
	change(&frame)
	return frame
}

type tape struct {
	frames []capture.Frame
	read   int
}

func (t *tape) Next() (capture.Frame, error) {
	if t.read == len(t.frames) {
		return capture.Frame{}, io.EOF
	}
	frame := t.frames[t.read]
	t.read++
	frame.Number = t.read
	return frame, nil
}

// run writes each event as "seconds #frame link text".
func run(frames ...capture.Frame) (lines []string, result replay.Result, err error) {
	result, err = replay.Run(&tape{frames: frames}, router.DefaultConfig(), func(e replay.Event) error {
		if e.Kind == replay.Changed {
			e.Text = map[notify.Reason]string{notify.NoReason: "+ ", notify.Leave: "- leave: ", notify.Timeout: "- timeout: "}[e.Change.Reason] + e.Text
		}
		lines = append(lines, fmt.Sprintf("%g #%d %s %s", e.Time.Sub(start).Seconds(), e.Frame, e.Link, e.Text))
		return nil
	})
	return lines, result, err
}

func TestStories(t *testing.T) {
	const (
		joined  = "0 #1 lan0 + reported by fe80::a"
		v2      = " (MLDv2, robustness 2, query interval 1m0s)"
		v1      = " (MLDv1; assuming robustness 2, query interval 2m5s)"
		waits   = ": it goes if the querier asks and nobody answers"
		unasked = " - timeout: last reported in frame 1, and no general query has asked since"
	)
	onVLAN := func(f *capture.Frame) { f.Link.VLANs[0] = 7 }
	for name, c := range map[string]struct {
		frames []capture.Frame
		want   []string
	}{
		"a leave that the querier checks": {
			[]capture.Frame{at(0, join), at(1, query("fe80::1", mld.V2, general)), at(5, leave), at(5, query("fe80::1", mld.V2, group)), at(6, leave), at(9, nil)},
			[]string{
				joined, "1 #2 lan0 querier fe80::1" + v2, "5 #3 lan0 fe80::a leaves (*, ff1e::1)" + waits,
				"7 #0 lan0 - leave: fe80::a left in frame 3, and nobody answered the query in frame 4",
			},
		},
		"a source whose query goes unanswered": {
			[]capture.Frame{at(0, report(mld.Allow, source)), at(5, query("fe80::1", mld.V2, group, source)), at(9, nil)},
			[]string{joined, "5 #2 lan0 querier fe80::1" + v2, "7 #0 lan0 - leave: nobody answered the query in frame 2"},
		},
		"a leave without a querier": {
			[]capture.Frame{at(0, report(mld.Allow, source)), at(5, report(mld.Block, source)), at(300, nil)},
			[]string{
				joined, "5 #2 lan0 fe80::a leaves (2001:db8::a, ff1e::1): no querier has been heard, and unless one asks it stays until it times out",
				"260 #0 lan0 - timeout: fe80::a left in frame 2, but no querier asked who remains",
			},
		},
		"adopted timers, and queriers that fall silent": {
			[]capture.Frame{at(0, query("fe80::1", mld.V2, general)), at(1, join), at(60, query("fe80::2", mld.V1, general)), at(1e8, nil)},
			[]string{
				"0 #1 lan0 querier fe80::1" + v2, "1 #2 lan0 + reported by fe80::a",
				"125 #0 lan0 querier fe80::2" + v1 + ": fe80::1 sent no query for 2m5s",
				"315 #0 lan0 no querier: fe80::2 sent no query for 4m15s",
				// The join was timed by the first querier, so it is given the second one's listening interval.
				"385 #0 lan0 - timeout: last reported in frame 2, and not in answer to the general query in frame 3",
			},
		},
		"an MLDv1 link": {
			[]capture.Frame{
				at(0, messageV1(mld.ReportV1)), at(1, query("fe80::1", mld.V1, general)), at(5, messageV1(mld.Done)),
				at(5, query("fe80::1", mld.V1, group)), at(9, leave), at(10, leave),
			},
			[]string{
				joined, "1 #2 lan0 querier fe80::1" + v1, "5 #3 lan0 fe80::a leaves (*, ff1e::1)" + waits,
				"7 #0 lan0 - leave: fe80::a left in frame 3, and nobody answered the query in frame 4",
				"9 #5 lan0 fe80::a reports in MLDv2, which the MLDv1 querier may not understand: --mld-version 1 shows its view",
			},
		},
		"links are apart, and their timers in order": {
			[]capture.Frame{at(0, join), with(at(1, join), onVLAN), with(at(200, query("fe80::1", mld.V2, group)), onVLAN), at(300, nil)},
			[]string{
				joined, "1 #2 lan0.7 + reported by fe80::a", "200 #3 lan0.7 querier fe80::1" + v2,
				"202 #0 lan0.7 - leave: nobody answered the query in frame 3", "260 #0 lan0" + unasked,
			},
		},
		"frames a little out of order": {
			[]capture.Frame{at(0, join), at(10, nil), at(9.5, nil), at(10.5, nil), at(300, nil)},
			[]string{joined, "260 #0 lan0" + unasked},
		},
		"the clock is set back": {
			[]capture.Frame{at(0, join), at(60, nil), at(-3540, nil), at(-3000, nil)},
			[]string{joined, "-3540 #3  the time stamps go back by 1h0m0s: timers run on from here", "-3340 #0 lan0" + unasked},
		},
		"one false time stamp": {
			[]capture.Frame{at(0, join), at(-3600, nil), at(1, nil), at(300, nil)},
			[]string{joined, "-3600 #2  the time stamps go back by 1h0m0s: timers run on from here", "260 #0 lan0" + unasked},
		},
	} {
		t.Run(name, func(t *testing.T) {
			lines, _, err := run(c.frames...)
			if diff := cmp.Diff(c.want, lines); diff != "" || err != nil {
				t.Errorf("%v (-want +got):\n%s", err, diff)
			}
		})
	}
}

func TestWhatCannotBeUsedIsCountedAndExplained(t *testing.T) {
	clipped := func(f *capture.Frame) { f.Clipped = true }
	unknown := capture.Obstacle{Name: "link type 147"}
	unreadable := func(f *capture.Frame) { f.Content, f.Obstacle = capture.UnknownLinkType, unknown }
	lines, result, err := run(
		at(0, join[:60]), with(at(0, join[:60]), clipped), with(at(0, join[:44]), clipped), at(0, report(9)),
		with(at(0, nil), unreadable), with(at(0, nil), unreadable),
		with(at(0, report(mld.Allow)), func(f *capture.Frame) { f.LinkType = capture.CookedV1 }),
		with(at(0, nil), func(f *capture.Frame) { f.Time = time.Time{} }),
	)
	want := []string{
		"#1 lan0 dropped a packet from fe80::a as truncated (shorter", "#2 lan0 dropped a packet from fe80::a as truncated (cut by the capture's snap length",
		"#4 lan0 ignored a record for ff1e::1 from fe80::a as unknown_record_type", "#5  skipping such frames: link type 147",
		"#7  cooked v1 frames", "#8  the frame has no time stamp",
	}
	if err != nil || len(lines) != len(want) {
		t.Fatalf("got %q, %v", lines, err)
	}
	for n := range want {
		if !strings.Contains(lines[n], want[n]) {
			t.Errorf("got %q, want %q", lines[n], want[n])
		}
	}
	result.Links = nil
	wantResult := replay.Result{
		Frames: 8, Packets: 4, Dropped: 2, Ignored: 1, Clipped: 2, Skipped: 2,
		Unopened: []replay.Unopened{{Obstacle: unknown, Frames: 2}}, Others: replay.Contents{NotIP: 1},
	}
	if diff := cmp.Diff(wantResult, result); diff != "" {
		t.Error(diff)
	}
	if _, _, err := run(with(at(0, nil), unreadable)); err == nil {
		t.Error("a capture with no readable frame gave no error")
	}
}

func TestLinksAreBounded(t *testing.T) {
	frames := make([]capture.Frame, replay.MaxLinks+2)
	for n := range frames {
		frames[n] = with(at(0, leave), func(f *capture.Frame) { f.Link.Index = uint32(n) })
	}
	if lines, result, err := run(frames...); err != nil || len(result.Links) != replay.MaxLinks || result.Skipped != 2 || len(lines) != 1 {
		t.Errorf("%d links, %d skipped, %q, %v", len(result.Links), result.Skipped, lines, err)
	}
}

func TestAnErrorKeepsTheResultSoFar(t *testing.T) {
	_, result, err := run(at(0, join), with(at(0, nil), func(f *capture.Frame) { f.Time = start.AddDate(5000, 0, 0) }))
	if err == nil || !strings.Contains(err.Error(), "frame 2") || len(result.Links[0].Groups) != 1 {
		t.Errorf("after a damaged time stamp: %+v, %v", result, err)
	}
	frames := &tape{frames: []capture.Frame{at(0, join), at(1, leave)}}
	result, err = replay.Run(frames, router.DefaultConfig(), func(replay.Event) error { return io.ErrClosedPipe })
	if !errors.Is(err, io.ErrClosedPipe) || result.Frames != 1 {
		t.Errorf("after a failed write: %+v, %v", result, err)
	}
}

func TestOnlySoManyEncapsulationsAreNamed(t *testing.T) {
	frames := make([]capture.Frame, 100)
	for n := range frames {
		frames[n] = with(at(0, nil), func(f *capture.Frame) { f.Content, f.Obstacle.Name = capture.Unopened, fmt.Sprint(n) })
	}
	lines, result, err := run(frames...)
	if err != nil || len(lines) != 33 || len(result.Unopened) != 33 || result.Unopened[32].Frames != 68 || result.Skipped != 100 {
		t.Errorf("got %q, %+v, %v", lines, result, err)
	}
}
