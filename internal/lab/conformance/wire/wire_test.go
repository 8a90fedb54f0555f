package wire

import (
	"encoding/hex"
	"net/netip"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
)

var (
	host, group = netip.MustParseAddr("fe80::1"), netip.MustParseAddr("ff1e::1")
	source      = netip.MustParseAddr("2001:db8::a")
)

func TestGeneralQueryBytes(t *testing.T) {
	packet, err := NewQueryV1(host, General, 10*time.Second).Bytes()
	const want = "6000000000200001" + "fe800000000000000000000000000001" + "ff020000000000000000000000000001" +
		"3a00050200000100" + "8200591727100000" + "00000000000000000000000000000000"
	if got := hex.EncodeToString(packet); err != nil || got != want {
		t.Errorf("got %s (%v), want %s", got, err, want)
	}
}

func TestMessagesReadBackAsBuilt(t *testing.T) {
	query, spoiled := NewQueryV2(host, group, time.Second, source), NewDone(host, group)
	query.Suppress, query.QRV, query.QQIC, query.Flags, query.Trailer = true, 3, 0x90, 5, []byte{1}
	spoiled.BadChecksum, spoiled.RouterAlert, spoiled.HopLimit = true, false, 9
	report := NewReportV2(host, Record{Type: Allow, Group: group, Sources: []netip.Addr{source}, Aux: []byte{1, 2, 3, 4}})
	for _, want := range []Message{query, spoiled, report, NewReportV1(host, group)} {
		packet, err := want.Bytes()
		got, ok := Read(packet)
		got.Length = 0
		if diff := cmp.Diff(want, got, cmpopts.EquateComparable(netip.Addr{}), cmpopts.EquateEmpty()); err != nil || !ok || diff != "" {
			t.Errorf("%v: error %v, read %t\n%s", want, err, ok, diff)
		}
	}
}

func TestTesterSharesNoProtocolCodeWithTheAgent(t *testing.T) {
	imports, err := exec.CommandContext(t.Context(), "go", "list", "-deps", "../../../../cmd/mld-conformance").Output()
	if err != nil || !strings.Contains(string(imports), "/conformance/wire\n") || strings.Contains(string(imports), "/internal/mld\n") {
		t.Errorf("error %v, imports:\n%s", err, imports)
	}
}
