//go:build netns || guest

package networks_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mld-agent/mld-agent/internal/lab/netlab"
	"github.com/mld-agent/mld-agent/test/harness"
)

const (
	// loweredMTU is what PPPoE leaves of Ethernet's 1500 octets.
	loweredMTU = 1492
	// channelCount channels make a report of 1496 octets.
	channelCount = 40
)

func channelGroup(n int) string { return fmt.Sprintf("ff3e::8000:%x", n+1) }

// advertiseMTU has far send a Router Advertisement with an MTU option, and waits until near obeys.
func advertiseMTU(t *testing.T, near, far *netlab.Interface) {
	t.Helper()
	harness.Check(t, near.Sysctl("accept_ra", "2"))
	const routerAdvertisement, mtuOption = 134, 5 // RFC 4861 sections 4.2 and 4.6.4
	message := binary.BigEndian.AppendUint32([]byte{0: routerAdvertisement, 16: mtuOption, 17: 1, 19: 0}, loweredMTU)
	harness.Check(t, far.Namespace.Do(func() error {
		fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_ICMPV6)
		if err != nil {
			return err
		}
		allNodes := &unix.SockaddrInet6{Addr: netip.IPv6LinkLocalAllNodes().As16(), ZoneId: uint32(far.Index)}
		return errors.Join(unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_HOPS, 255), unix.Sendto(fd, message, 0, allNodes), unix.Close(fd))
	}))
	harness.Eventually(t, "the kernel to take the advertised MTU", func() bool {
		return readProc(t, near.Namespace, "sys/net/ipv6/conf/"+near.Name+"/mtu") == fmt.Sprintln(loweredMTU)
	})
}

func readProc(t *testing.T, ns *netlab.Namespace, path string) string {
	t.Helper()
	var data []byte
	harness.Check(t, ns.Do(func() (err error) {
		data, err = os.ReadFile("/proc/" + path)
		return err
	}))
	return string(data)
}

func wantNoFragments(t *testing.T, ns *netlab.Namespace) {
	t.Helper()
	counter := regexp.MustCompile(`Ip6FragCreates\s+(\d+)`).FindStringSubmatch(readProc(t, ns, "thread-self/net/snmp6"))
	if counter[1] != "0" {
		t.Errorf("the kernel made %s fragments", counter[1])
	}
}
