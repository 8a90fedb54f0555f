package main

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/mld-agent/mld-agent/internal/mld"
)

// storyCapture has a frame every five seconds: two joins, a drop, a leave, its query, and a general query.
func storyCapture(t *testing.T, snapLength int) []byte {
	t.Helper()
	addr := netip.MustParseAddr
	report := func(from string, kind mld.RecordType, group string, sources ...netip.Addr) []byte {
		return (&mld.Message{Type: mld.ReportV2, Records: []mld.Record{{Type: kind, Group: addr(group), Sources: sources}}}).Packet(addr(from))
	}
	query := func(group netip.Addr) []byte {
		m := mld.DefaultTimers().Query(mld.V2, group)
		return m.Packet(addr("fe80::1"))
	}
	var file bytes.Buffer
	w := pcapgo.NewWriter(&file)
	err := w.WriteFileHeader(uint32(snapLength), layers.LinkTypeRaw)
	for n, packet := range [][]byte{
		report("fe80::a", mld.ToExclude, "ff02::fb"), report("fe80::a", mld.ToExclude, "ff1e::1", addr("2001:db8::b")),
		report("::", mld.ToExclude, "ff1e::2"), report("fe80::a", mld.ToInclude, "ff02::fb"), query(addr("ff02::fb")), query(netip.Addr{}),
	} {
		kept := min(len(packet), snapLength)
		info := gopacket.CaptureInfo{Timestamp: time.Date(2024, 6, 1, 12, 0, 5*n, 0, time.Local), CaptureLength: kept, Length: len(packet)}
		err = errors.Join(err, w.WritePacket(info, packet[:kept]))
	}
	if err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

func captureFile(t *testing.T, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "lan.pcap")
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestReplayOutput(t *testing.T) {
	const drop = "2024-06-01 12:00:10.000  frame 3      capture: dropped a packet from :: as unspecified_source (sent from :: by a node that has no address yet)\n"
	path := captureFile(t, storyCapture(t, 1500))
	for line, want := range map[string][2]string{
		"replay": {`2024-06-01 12:00:00.000  frame 1      + capture (*, ff02::fb) (reported by fe80::a)
2024-06-01 12:00:05.000  frame 2      + capture (*, ff1e::1) (reported by fe80::a)
2024-06-01 12:00:05.000  frame 2      + capture (2001:db8::b, ff1e::1) excluded (reported by fe80::a)
` + drop + `2024-06-01 12:00:15.000  frame 4      capture: fe80::a leaves (*, ff02::fb): no querier has been heard, and unless one asks it stays until it times out
2024-06-01 12:00:20.000  frame 5      capture: querier fe80::1 (MLDv2, robustness 2, query interval 2m5s)
2024-06-01 12:00:22.000  timer        - capture (*, ff02::fb): leave (fe80::a left in frame 4, and nobody answered the query in frame 5)

6 frames, 6 MLD packets, 1 dropped, 0 records ignored
capture at the last frame: querier fe80::1, 1 group

INTERFACE  GROUP    SOURCE           UPTIME  EXPIRES  MLD
capture    ff1e::1  any source       20s     4m0s     v2
capture    ff1e::1  not 2001:db8::b  20s     -        v2
`, ""},
		"replay --json": {`{"op":"synced"}
{"op":"+","interface":"capture","group":"ff02::fb","source":"*","host":"fe80::a"}
{"op":"+","interface":"capture","group":"ff1e::1","source":"*","host":"fe80::a"}
{"op":"+","interface":"capture","group":"ff1e::1","source":"2001:db8::b","excluded":true,"host":"fe80::a"}
{"op":"-","interface":"capture","group":"ff02::fb","source":"*","reason":"leave","host":"fe80::a"}
`, drop},
	} {
		stdout, stderr, exit := runCommandLine(t, line, path)
		if diff := cmp.Diff(want, [2]string{stdout, stderr}); diff != "" || exit != 0 {
			t.Errorf("%s: exit %d (-want +got):\n%s", line, exit, diff)
		}
	}
}

func TestReplayFlagsAndFaults(t *testing.T) {
	whole := storyCapture(t, 1500)
	for _, c := range []struct {
		flags          string
		file           []byte
		exit           int
		stdout, stderr string
	}{
		{"--query-interval 2s --query-response-interval 1s", whole, 0, `12:00:05.000  timer +- capture \(\*, ff02::fb\): timeout`, "^$"},
		{"--mld-version 1", whole, 0, "frame 1 .* wrong_version", "^$"},
		{"--query-interval 2s", whole, exitUsage, "^$", "must be shorter than --query-interval"},
		{"", whole[:len(whole)-1], exitFailure, "(?s)5 frames.*INTERFACE", "lan.pcap: the file is cut off after frame 5"},
		{"", storyCapture(t, 80), 0, "frame 2 .* snap length", "the snap length cut 1 frame"},
		{"", whole[:24], 0, "0 frames", "^$"},
		{"--json", nil, exitFailure, "^$", "lan.pcap: the file is empty"},
		{"--json", []byte("interfaces:"), exitFailure, "^$", "not a pcap or pcapng file"},
	} {
		stdout, stderr, exit := runCommandLine(t, "replay "+c.flags, captureFile(t, c.file))
		if exit != c.exit || !regexp.MustCompile(c.stdout).MatchString(stdout) || !regexp.MustCompile(c.stderr).MatchString(stderr) {
			t.Errorf("want exit %d, %q and %q; got %d\n%s%s", c.exit, c.stdout, c.stderr, exit, stdout, stderr)
		}
	}
}

// cancelOnLeave interrupts a replay once it has printed a removal.
type cancelOnLeave struct {
	text   strings.Builder
	cancel func()
}

func (w *cancelOnLeave) Write(b []byte) (int, error) {
	if bytes.Contains(b, []byte(": leave")) {
		w.cancel()
	}
	return w.text.Write(b)
}

func TestReplayFollowsStandardInputUntilInterrupted(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	silent, open := io.Pipe()
	defer open.Close()
	root, out := newRootCommand(), &cancelOnLeave{cancel: cancel}
	root.SetArgs([]string{"replay", "-"})
	root.SetIn(io.MultiReader(bytes.NewReader(storyCapture(t, 1500)), silent))
	root.SetOut(out)
	if err := root.ExecuteContext(ctx); !errors.Is(err, errInterrupted) || !strings.Contains(out.text.String(), "INTERFACE") {
		t.Errorf("got %v after\n%s", err, &out.text)
	}
}
