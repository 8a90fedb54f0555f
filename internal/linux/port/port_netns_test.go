//go:build netns

package port

import (
	"bytes"
	"encoding/hex"
	"errors"
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/test/harness"
)

func TestReceiverHearsOnlyWhatArrivesForItsInterface(t *testing.T) {
	ns, err := netlab.NewNamespace()
	harness.Check(t, err)
	defer ns.Close()
	a, b, err := netlab.Connect(netlab.End{Namespace: ns, Name: "a"}, netlab.End{Namespace: ns, Name: "b"})
	harness.Check(t, err)
	var sending, receiving, raw int
	harness.Check(t, ns.Do(func() error {
		var errs [3]error
		sending, errs[0] = openReceiver(a.Index)
		receiving, errs[1] = openReceiver(b.Index)
		raw, errs[2] = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW, 0)
		return errors.Join(errs[:]...)
	}))
	defer func() { _, _, _ = unix.Close(sending), unix.Close(receiving), unix.Close(raw) }()
	report := (&mld.Message{Type: mld.ReportV1, Group: netip.MustParseAddr("ff02::fb")}).Packet(netip.MustParseAddr("fe80::9"))

	const multicast, stranger, from = "3333000000fb", "020000000099", "020000000001"
	batch := newBatch(batchSize)
	for name, frame := range map[string]struct {
		header string
		heard  bool
	}{
		"plain":            {multicast + from + "86dd", true},
		"priority tag":     {multicast + from + "8100e000" + "86dd", true},
		"of a VLAN":        {multicast + from + "81000007" + "86dd", false},
		"another protocol": {multicast + from + "0800", false},
		"another host's":   {stranger + from + "86dd", false},
	} {
		header, _ := hex.DecodeString(frame.header)
		// A veth delivers within the call.
		harness.Check(t, unix.Sendto(raw, append(header, report...), 0, &unix.SockaddrLinklayer{Ifindex: a.Index}))
		if frame.heard {
			harness.Eventually(t, name, func() bool { return batch.read(receiving) > 0 && bytes.Equal(batch.packet(0).Data, report) })
		}
		if own, more := batch.read(sending), batch.read(receiving); own+more != 0 {
			t.Errorf("%s: heard %d outgoing packets, and %d too many that arrived", name, own, more)
		}
	}
}
