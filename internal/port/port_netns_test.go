//go:build netns

package port

import (
	"bytes"
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/netlab"
	"github.com/mld-agent/mld-agent/test/harness"
)

func TestReceiverHearsOnlyWhatArrivesForItsInterface(t *testing.T) {
	ns, err := netlab.NewNamespace()
	harness.Check(t, err)
	defer ns.Close()
	a, b, err := netlab.Connect(netlab.End{Namespace: ns, Name: "a"}, netlab.End{Namespace: ns, Name: "b"})
	harness.Check(t, err)
	open := func(bound, filtered int) (fd int) {
		harness.Check(t, ns.Do(func() (err error) {
			fd, err = openReceiver(bound)
			return err
		}))
		t.Cleanup(func() { _ = unix.Close(fd) })
		harness.Check(t, attachFilter(fd, mldFilter(filtered)))
		return fd
	}
	// A parent device sees its VLANs' frames under another index, as misfiled does here.
	sending, misfiled, receiving := open(a.Index, a.Index), open(b.Index, a.Index), open(b.Index, b.Index)
	tap, err := a.Tap()
	harness.Check(t, err)
	defer tap.Close()
	report := (&mld.Message{Type: mld.ReportV1, Group: netip.MustParseAddr("ff02::fb")}).Packet(netip.MustParseAddr("fe80::9"))
	harness.Check(t, tap.Inject(report))

	batch := newBatch()
	harness.Eventually(t, "the report", func() bool { return batch.read(receiving) > 0 && bytes.Equal(batch.packet(0), report) })
	if own, foreign := batch.read(sending), batch.read(misfiled); own+foreign != 0 {
		t.Errorf("heard %d outgoing packets, and %d of another interface", own, foreign)
	}
}
