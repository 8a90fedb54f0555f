//go:build netns

package port

import (
	"errors"
	"strings"
	"testing"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/internal/linux/loop"
	"github.com/mld-agent/mld-agent/test/harness"
)

func TestLateCloseLeavesTheNextPortItsGroups(t *testing.T) {
	ns := harness.Namespace(t)
	lan, _, err := netlab.Connect(netlab.End{Namespace: ns, Name: "lan"}, netlab.End{Namespace: ns, Name: "peer"})
	harness.Check(t, err)
	l, err := loop.New()
	harness.Check(t, err)
	defer l.Close()
	var s *Set
	harness.Check(t, ns.Do(func() (err error) { s, err = NewSet(l); return err }))
	open := func() error {
		return errors.Join(s.Open(lan.Index, func(deadline.Time, Packet) int { return 0 }), s.JoinRouterGroups(lan.Index))
	}
	joined := func() bool {
		return strings.Contains(harness.Output(t, ns, "ip", "-6", "maddress", "show", "dev", "lan"), "ff02::16")
	}
	harness.Check(t, ns.Do(open))

	for range parallelCloses { // as while many links close
		s.closePermits <- struct{}{}
	}
	s.Close(lan.Index)
	harness.Check(t, lan.SetMTU(1000)) // Below 1280, the kernel drops IPv6 and every group.
	harness.Check(t, lan.SetMTU(1500))
	harness.Check(t, ns.Do(open))
	<-s.closePermits
	s.closing.Wait()
	if !joined() {
		t.Error("closing the old port left ff02::16")
	}

	s.Shutdown()
	if joined() {
		t.Error("ff02::16 is still joined after the shutdown")
	}
}
