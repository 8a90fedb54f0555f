package ledger

import (
	"bytes"
	"errors"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mld-agent/mld-agent/integrations/frr/pim6d"
)

const run = "1700000000000000000"

var withSource = pim6d.Channel{Group: netip.MustParseAddr("ff3e::8000:1"), Source: netip.MustParseAddr("2001:db8::a")}

func groups(numbers ...int) (channels []pim6d.Channel) {
	for _, n := range numbers {
		channels = append(channels, pim6d.Channel{Group: netip.AddrFrom16([16]byte{0xff, 0x1e, 14: byte(n >> 8), 15: byte(n)})})
	}
	return channels
}

func check(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	check(t, err)
	return data
}

func openWith(t *testing.T, data []byte) *Ledger {
	t.Helper()
	path := filepath.Join(t.TempDir(), "state")
	check(t, os.WriteFile(path, data, 0o600))
	l, err := Open(path)
	check(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

// The fixture stands for files in the field, and must never change.
func TestVersion1IsRead(t *testing.T) {
	first := openWith(t, read(t, "testdata/version1"))
	for _, l := range []*Ledger{first, openWith(t, read(t, first.path))} {
		from, _ := l.Released("lan0", groups(2)[0])
		_, remembered := l.Released("lan0", groups(3)[0])
		if !maps.Equal(l.Held("lan0"), pim6d.Set{groups(1)[0]: true}) || !maps.Equal(l.Held("lan1"), pim6d.Set{withSource: true}) ||
			from != run || remembered || l.Settled("lan0") != run {
			t.Errorf("read as:\n%s", read(t, l.path))
		}
	}
}

func TestVersion1IsWritten(t *testing.T) {
	l := openWith(t, header())
	check(t, l.Settle("lan0", run), l.Hold("lan0", groups(1, 2, 3)), l.Hold("lan1", []pim6d.Channel{withSource}),
		l.Release("lan0", groups(2, 3), run), l.Forget("lan0", groups(3)))
	if got := read(t, l.path); !bytes.Equal(got, read(t, "testdata/version1")) {
		t.Errorf("wrote:\n%s", got)
	}
}

func TestCrashAtAnyByteKeepsWholeRecords(t *testing.T) {
	l := openWith(t, header())
	check(t, l.Hold("lan0", groups(1, 2)))
	whole := read(t, l.path)
	for size := len(header()); size <= len(whole); size++ {
		torn := openWith(t, append(bytes.Clone(whole[:size]), make([]byte, size%2*9)...))
		check(t, torn.Hold("lan0", groups(9)))
		if got, want := len(openWith(t, read(t, torn.path)).Held("lan0")), bytes.Count(whole[:size], []byte("\n")); got != want {
			t.Fatalf("cut at %d: %d held, want %d", size, got, want)
		}
	}
}

func TestUnreadableFileIsExplainedAndKept(t *testing.T) {
	good := string(read(t, "testdata/version1"))
	for data, want := range map[string]string{
		"":                        "damaged at line 1: no header: move it away",
		"mld-agent-frr-state 2\n": "newer mld-agent (format 2",
		strings.Replace(good, "ff1e::1", "ff1e::7", 1): "damaged at line 3: wrong checksum",
	} {
		path := filepath.Join(t.TempDir(), "state")
		check(t, os.WriteFile(path, []byte(data), 0o600))
		if _, err := Open(path); err == nil || !strings.Contains(err.Error(), want) || string(read(t, path)) != data {
			t.Errorf("got %v, want %q and the file untouched", err, want)
		}
	}
}

func TestFailedWriteHasNoEffectAndHeals(t *testing.T) {
	l := openWith(t, header())
	check(t, l.file.Close())
	if err := l.Hold("lan0", groups(1)); err == nil || len(l.Held("lan0")) > 0 {
		t.Fatalf("got %v, holding %v", err, l.Held("lan0"))
	}
	check(t, l.Hold("lan0", groups(2)))
	if got := openWith(t, read(t, l.path)).Held("lan0"); !maps.Equal(got, pim6d.Set{groups(2)[0]: true}) {
		t.Errorf("holding %v", got)
	}
}

func TestChurnIsBounded(t *testing.T) {
	l := openWith(t, header())
	l.maxReleased = 10
	const rounds, each = 20, 1000
	for round := range rounds {
		var batch []pim6d.Channel
		for i := range each {
			batch = append(batch, groups(round*each+i)...)
		}
		check(t, l.Hold("lan0", batch), l.Release("lan0", batch, run))
	}
	_, oldest := l.Released("lan0", groups(0)[0])
	_, newest := l.Released("lan0", groups(rounds*each - 1)[0])
	if lines := bytes.Count(read(t, l.path), []byte("\n")); oldest || !newest || l.Evicted() == 0 || lines > 2*minAppends {
		t.Errorf("oldest %t, newest %t, %d evicted, %d lines", oldest, newest, l.Evicted(), lines)
	}
}
