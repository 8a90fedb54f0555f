// Package device holds the adapters through which the tester drives each implementation.
package device

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
)

// The device's names for its links.
const link0Name, link1Name = "link0", "link1"

// rig is the cabling of a local device: a namespace for it, and one for the tester's ends.
type rig struct {
	ns, testerNS     *netlab.Namespace
	near0, near1     *netlab.Interface // the device's ends
	tester0, tester1 *netlab.Interface
}

// kernelForwards reports whether the running kernel has IPv6 multicast routing.
func kernelForwards() bool {
	_, err := os.Stat("/proc/net/ip6_mr_vif")
	return err == nil
}

func kernelVersion() string {
	release, _ := os.ReadFile("/proc/sys/kernel/osrelease") // without it, the device is named with no version
	version, _, _ := strings.Cut(strings.TrimSpace(string(release)), "-")
	return version
}

// onlyRouter and onlyListener complete a device that has one role.
type (
	onlyRouter   struct{}
	onlyListener struct{}
)

func (onlyRouter) Roles() []tester.Role   { return []tester.Role{tester.Router} }
func (onlyListener) Roles() []tester.Role { return []tester.Role{tester.Listener} }

func (onlyRouter) Listen(context.Context, int, netip.Addr, tester.Filter) error {
	return fmt.Errorf("%w: the device is no listener", tester.ErrUnobservable)
}

func (onlyListener) Groups(context.Context) (map[netip.Addr]tester.State, error) {
	return nil, fmt.Errorf("%w: the device is no router", tester.ErrUnobservable)
}

// newRig builds link 0 with the given address on the device's end, and for forwarding link 1.
func newRig(address netip.Addr, forwarding bool) (*rig, error) {
	r := &rig{}
	if err := r.build(address, forwarding); err != nil {
		r.close()
		return nil, err
	}
	return r, nil
}

func (r *rig) build(address netip.Addr, forwarding bool) (err error) {
	if r.ns, err = netlab.NewNamespace(); errors.Is(err, os.ErrPermission) {
		return errors.New("not permitted to make network namespaces: run as root, or under 'unshare --user --map-root-user --net'")
	} else if err != nil {
		return err
	}
	if r.testerNS, err = netlab.NewNamespace(); err != nil {
		return err
	}
	if r.near0, r.tester0, err = r.connect(link0Name, address); err != nil || !forwarding {
		return err
	}
	if r.near1, r.tester1, err = r.connect(link1Name, tester.DeviceAddress); err != nil {
		return err
	}
	return r.near1.AddAddress(tester.SourceLink)
}

// connect gives the tester's end no address, so that its kernel says nothing.
func (r *rig) connect(name string, address netip.Addr) (near, far *netlab.Interface, err error) {
	return netlab.Connect(netlab.End{Namespace: r.ns, Name: name, LinkLocal: address}, netlab.End{Namespace: r.testerNS, Name: name})
}

// run runs a command line in the device's namespace, and returns its output.
func (r *rig) run(ctx context.Context, line string) (string, error) {
	words := strings.Fields(line)
	var output []byte
	err := r.ns.Do(func() (err error) {
		output, err = exec.CommandContext(ctx, words[0], words[1:]...).CombinedOutput()
		return err
	})
	if err != nil {
		return "", fmt.Errorf("%s: %w: %s", line, err, bytes.TrimSpace(output))
	}
	return string(output), nil
}

func (r *rig) Links() (link0, link1 *netlab.Interface) { return r.tester0, r.tester1 }

func (r *rig) Address() netip.Addr { return tester.DeviceAddress }

func (r *rig) close() {
	for _, ns := range []*netlab.Namespace{r.ns, r.testerNS} {
		if ns != nil {
			ns.Close()
		}
	}
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
