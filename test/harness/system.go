package harness

import (
	"flag"
	"os"
	"strconv"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mld-agent/mld-agent/internal/lab/netlab"
)

// RunSideBySide is the body of a TestMain for tests that mostly wait, and so need not be limited to
// one for each processor. The -parallel flag still overrides it.
func RunSideBySide(m *testing.M, tests int) {
	if err := flag.Set("test.parallel", strconv.Itoa(tests)); err != nil {
		panic(err)
	}
	m.Run()
}

// Tun makes a tun device, which is down. The file reads and writes its bare IPv6 packets.
func Tun(tb testing.TB, ns *netlab.Namespace, name string) (*netlab.Interface, *os.File) {
	tb.Helper()
	request, err := unix.NewIfreq(name)
	Check(tb, err)
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	var fd int
	Check(tb, ns.Do(func() (err error) {
		fd, err = unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		return os.NewSyscallError("open /dev/net/tun", err)
	}))
	err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
	file := os.NewFile(uintptr(fd), name) // Only an attached descriptor can be polled.
	tb.Cleanup(func() { _ = file.Close() })
	Check(tb, err)
	ifc, err := ns.Interface(name)
	Check(tb, err)
	return ifc, file
}

// StartWithout is Start for the agent's binary, less a capability such as "net_raw".
func StartWithout(tb testing.TB, ns *netlab.Namespace, capability string, args ...string) *Process {
	tb.Helper()
	drop := []string{"--bounding-set=-" + capability, "--inh-caps=-" + capability, Binary(tb)}
	return Start(tb, ns, "setpriv", append(drop, args...)...)
}
