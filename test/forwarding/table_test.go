//go:build guest

package forwarding_test

import (
	"errors"
	"fmt"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/test/harness"
)

func TestUnwantedStreamsBlockNothingAndAgeOut(t *testing.T) {
	t.Parallel()
	const unwanted = 100
	r := newRig(t, "--route-idle-timeout=3s")
	harness.Join(t, r.lan0.host, group)
	r.WaitView(joined("lan0"))
	for n := range unwanted {
		r.send(r.wan, sourceA, fmt.Sprintf("ff1e::1:%x", n), 1)
	}
	r.wantDelivery(r.wan, sourceA, group, hosts(r.lan0), nil)
	harness.Eventually(t, "every entry to expire", func() bool {
		return r.Statistics().GetForwarding().GetRoutesExpired() == unwanted+1 && r.kernelRows("ip6_mr_cache") == 0
	})
}

func TestFlushedTableComesBack(t *testing.T) {
	t.Parallel()
	const mrt6Flush, entries, everything = 212, 3, 15
	r := newRig(t)
	harness.Join(t, r.lan0.host, group)
	r.WaitView(joined("lan0"))
	r.wantDelivery(r.wan, sourceA, group, hosts(r.lan0), nil)
	for _, what := range []int{entries, everything} {
		harness.Check(t, r.ns.Do(func() error {
			fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_ICMPV6)
			if err != nil {
				return err
			}
			return errors.Join(unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, mrt6Flush, what), unix.Close(fd))
		}))
		harness.Eventually(t, "the kernel's interfaces", func() bool { return r.kernelRows("ip6_mr_vif") == 3 })
		r.wantDelivery(r.wan, sourceA, group, hosts(r.lan0), hosts(r.lan1))
	}
}

func TestNothingOutlastsTheAgent(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	harness.Join(t, r.lan0.host, group)
	for n, end := range []func(){func() { r.Stop() }, func() { r.Kill() }} {
		if n > 0 {
			r.Restart()
		}
		r.Subscribe(client.WatchOptions{}).WaitView(joined("lan0"))
		r.wantDelivery(r.wan, sourceA, group, hosts(r.lan0), nil)
		if r.kernelRows("ip6_mr_cache") != 1 {
			t.Fatal("the kernel does not show the entry")
		}
		end()
		harness.Eventually(t, "empty tables", func() bool { return r.kernelRows("ip6_mr_vif")+r.kernelRows("ip6_mr_cache") == 0 })
	}
}

func TestSecondOwnerIsToldWhatToDo(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	second := harness.Start(t, r.ns, harness.Binary(t), "run", "--interface=lan0", "--socket", harness.SocketPath(t))
	harness.WantFailure(t, second, 1, "another program", "--forwarding off")
	harness.StartAgent(t, r.ns, "--interface=lan1", "--forwarding=off").WaitState("lan1", client.StateUp, "")
	harness.Join(t, r.lan0.host, group)
	r.WaitView(joined("lan0"))
	r.wantDelivery(r.wan, sourceA, group, hosts(r.lan0), nil)
}

func TestMissingCapabilityIsNamed(t *testing.T) {
	t.Parallel()
	p := harness.StartWithout(t, harness.Namespace(t), "net_raw", "run", "--interface=lan0", "--socket", harness.SocketPath(t))
	harness.WantFailure(t, p, 1, "not permitted", "MRT6", "CAP_NET_RAW")
}
