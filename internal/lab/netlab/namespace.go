// Package netlab builds small IPv6 networks out of anonymous network namespaces, and plays real
// Linux hosts on them. Nothing has a name in the file system, so everything vanishes with the process.
//
// It needs CAP_SYS_ADMIN and CAP_NET_ADMIN, which root of a user namespace has.
package netlab

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"sync"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// Namespace is an anonymous network namespace.
type Namespace struct {
	// Netlink acts inside the namespace. It is safe for concurrent use.
	Netlink *netlink.Handle

	handle    netns.NsHandle
	current   bool
	closeOnce sync.Once
}

// NewNamespace makes a namespace with only its loopback interface. Interfaces added later stay
// quiet: they make up no address, run no duplicate address detection and solicit no router.
func NewNamespace() (*Namespace, error) {
	ns := &Namespace{handle: netns.None()}
	err := onBorrowedThread(func() (err error) {
		if ns.handle, err = netns.New(); err != nil {
			return err
		}
		ns.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE)
		return err
	})
	if err == nil {
		err = ns.configure()
	}
	if err != nil {
		ns.Close()
		return nil, fmt.Errorf("create network namespace: %w", err)
	}
	return ns, nil
}

// Current returns the namespace that this process runs in, as it is.
func Current() (*Namespace, error) {
	ns := &Namespace{handle: netns.None(), current: true}
	var err error
	if ns.handle, err = netns.GetFromPid(os.Getpid()); err == nil {
		ns.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE)
	}
	if err != nil {
		ns.Close()
		return nil, fmt.Errorf("open this network namespace: %w", err)
	}
	return ns, nil
}

func (ns *Namespace) configure() error {
	for key, value := range map[string]string{
		"net/ipv6/conf/default/disable_ipv6":  "0",
		"net/ipv6/conf/default/addr_gen_mode": "1",
		"net/ipv6/conf/default/accept_dad":    "0",
		"net/ipv6/conf/default/accept_ra":     "0",
	} {
		if err := ns.Sysctl(key, value); err != nil {
			return err
		}
	}
	loopback, err := ns.Interface("lo")
	if err != nil {
		return err
	}
	return loopback.SetUp()
}

// Close lets go of the namespace. The kernel removes it once its sockets and processes are gone too.
func (ns *Namespace) Close() {
	ns.closeOnce.Do(func() {
		if ns.Netlink != nil {
			ns.Netlink.Close()
		}
		if ns.handle.IsOpen() {
			_ = ns.handle.Close()
		}
	})
}

// Fd returns the descriptor that holds the namespace. It is valid until Close.
func (ns *Namespace) Fd() int { return int(ns.handle) }

// Do runs f inside the namespace, on a goroutine of its own. Sockets that f opens stay in the
// namespace; goroutines that it starts are outside.
func (ns *Namespace) Do(f func() error) error {
	if ns.current { // entering it would take CAP_SYS_ADMIN
		return f()
	}
	return onBorrowedThread(func() error {
		if err := netns.Set(ns.handle); err != nil {
			return fmt.Errorf("enter network namespace: %w", err)
		}
		return f()
	})
}

// Sysctl sets a key such as "net/ipv6/conf/all/forwarding". The separator is a slash because
// interface names may hold dots.
func (ns *Namespace) Sysctl(key, value string) error {
	return ns.Do(func() error {
		return os.WriteFile(filepath.Join("/proc/sys", key), []byte(value), 0o600)
	})
}

// onBorrowedThread runs f on a thread whose network namespace f may change.
func onBorrowedThread(f func() error) error {
	result := make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() == unix.Getpid() {
			// The main thread stands for the process in /proc/self, and cannot exit. Holding it
			// forces the work onto another thread.
			defer runtime.UnlockOSThread()
			result <- onBorrowedThread(f)
			return
		}
		home, err := netns.Get()
		if err != nil {
			runtime.UnlockOSThread()
			result <- err
			return
		}
		err = f()
		// A thread that cannot go home stays locked, so that it exits with this goroutine.
		if netns.Set(home) == nil {
			runtime.UnlockOSThread()
		}
		_ = home.Close()
		result <- err
	}()
	return <-result
}
