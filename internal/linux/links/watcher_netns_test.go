//go:build netns

package links_test

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/internal/linux/links"
	"github.com/mld-agent/mld-agent/test/harness"
)

func TestWatcherRecoversFromAnOverrun(t *testing.T) {
	ns, err := netlab.NewNamespace()
	harness.Check(t, err)
	defer ns.Close()
	a, _, err := netlab.Connect(netlab.End{Namespace: ns, Name: "a"}, netlab.End{Namespace: ns, Name: "b"})
	harness.Check(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()

	const firstMTU, lastMTU = 2000, 6000
	mtu := 0
	w := links.NewWatcher(func(update links.Update) error {
		if update.Name == "a" {
			if mtu = update.MTU; mtu == lastMTU {
				cancel()
			}
		}
		return nil
	})
	var floodErr error
	flood := func() { // nothing is read meanwhile
		for next := firstMTU; next <= lastMTU && floodErr == nil; next++ {
			floodErr = a.SetMTU(next)
		}
	}
	harness.Check(t, ns.Do(func() error { return w.Run(ctx, sync.OnceFunc(flood)) }))
	if floodErr != nil || mtu != lastMTU || w.Resyncs() == 0 {
		t.Errorf("the MTU is %d after %d resyncs (%v)", mtu, w.Resyncs(), floodErr)
	}
}
