package device

import (
	"bytes"
	"context"
	"encoding/json"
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

// scriptPatience bounds each call of the user's script.
const scriptPatience = 2 * time.Minute

// exitUnsupported is the status by which a script says that its device cannot do something.
const exitUnsupported = 3

// External is any device, cabled to this machine and driven by the user's script. It runs one case at a time.
type External struct {
	// Script is called with start, stop, groups or listen.
	Script string
	Role   tester.Role
	// Link0 and Link1 are this machine's interfaces. Link1 may be empty.
	Link0, Link1 string
	// Device is the device's link-local address on link 0.
	Device netip.Addr
}

// Describe implements tester.Device.
func (e External) Describe() string { return fmt.Sprintf("%v on %s", e.Device, e.Link0) }

// Roles implements tester.Device.
func (e External) Roles() []tester.Role { return []tester.Role{e.Role} }

// Check says what is wrong with the description, before anything is sent.
func (e External) Check() error {
	switch {
	case e.Role != tester.Router && e.Role != tester.Listener:
		return fmt.Errorf("the role is %q, but must be router or listener", e.Role)
	case !tester.Lower.Less(e.Device) || !e.Device.Less(tester.Host1):
		return fmt.Errorf("the device's address must lie between %v and %v", tester.Lower, tester.Host1)
	}
	if _, err := exec.LookPath(e.Script); err != nil {
		return fmt.Errorf("the device's script: %w", err)
	}
	instance, err := e.connect(tester.Setup{})
	if err == nil {
		instance.ns.Close()
	}
	return err
}

// Open implements tester.Device.
func (e External) Open(_ context.Context, setup tester.Setup) (tester.Instance, error) {
	return e.connect(setup)
}

func (e External) connect(setup tester.Setup) (x *externalInstance, err error) {
	x = &externalInstance{External: e, setup: setup}
	if x.ns, err = netlab.Current(); err != nil {
		return nil, err
	}
	if x.link0, err = x.ns.Interface(e.Link0); err == nil && e.Link1 != "" {
		x.link1, err = x.ns.Interface(e.Link1)
	}
	if err != nil {
		x.ns.Close()
		return nil, err
	}
	return x, nil
}

type externalInstance struct {
	External
	setup        tester.Setup
	ns           *netlab.Namespace
	link0, link1 *netlab.Interface
}

func (x *externalInstance) call(ctx context.Context, arguments ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, scriptPatience)
	defer cancel()
	t := x.setup.Timers
	cmd := exec.CommandContext(ctx, x.Script, arguments...)
	cmd.WaitDelay = 100 * time.Millisecond // a daemon that it starts may hold its output open
	cmd.Env = append(os.Environ(),
		fmt.Sprint("MLD_VERSION=", x.setup.Version),
		fmt.Sprint("MLD_ROBUSTNESS=", t.Robustness),
		fmt.Sprint("MLD_QUERY_INTERVAL_MS=", t.QueryInterval.Milliseconds()),
		fmt.Sprint("MLD_RESPONSE_INTERVAL_MS=", t.ResponseInterval.Milliseconds()),
		fmt.Sprint("MLD_LAST_LISTENER_INTERVAL_MS=", t.LastListenerInterval.Milliseconds()),
		fmt.Sprint("MLD_UNSOLICITED_V1_MS=", t.UnsolicitedV1.Milliseconds()),
		fmt.Sprint("MLD_UNSOLICITED_V2_MS=", t.UnsolicitedV2.Milliseconds()),
		fmt.Sprint("MLD_ALWAYS_DONE=", x.setup.AlwaysDone))
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	switch {
	case err == nil || errors.Is(err, exec.ErrWaitDelay):
		return output, nil
	case cmd.ProcessState.ExitCode() == exitUnsupported:
		err = tester.ErrUnobservable
	}
	return nil, fmt.Errorf("%s %s: %w: %s", x.Script, arguments[0], err, strings.TrimSpace(stderr.String()))
}

func (x *externalInstance) Links() (link0, link1 *netlab.Interface) { return x.link0, x.link1 }

func (x *externalInstance) Address() netip.Addr { return x.Device }

func (x *externalInstance) Start(ctx context.Context) error {
	_, err := x.call(ctx, "start")
	return err
}

func (x *externalInstance) Groups(ctx context.Context) (map[netip.Addr]tester.State, error) {
	output, err := x.call(ctx, "groups")
	if err != nil {
		return nil, err
	}
	var listing struct{ Groups []listedGroup }
	err = json.Unmarshal(output, &listing)
	groups := map[netip.Addr]tester.State{}
	for _, group := range listing.Groups {
		err = errors.Join(err, group.addTo(groups))
	}
	if err != nil {
		return nil, fmt.Errorf("the output of %s groups: %w", x.Script, err)
	}
	return groups, nil
}

func (x *externalInstance) Listen(ctx context.Context, socket int, group netip.Addr, filter tester.Filter) error {
	arguments := []string{"listen", fmt.Sprint(socket), group.String(), "include"}
	if filter.Exclude {
		arguments[3] = "exclude"
	}
	for _, source := range filter.Sources {
		arguments = append(arguments, source.String())
	}
	_, err := x.call(ctx, arguments...)
	return err
}

func (x *externalInstance) Close() {
	if _, err := x.call(context.Background(), "stop"); err != nil {
		fmt.Fprintln(os.Stderr, "mld-conformance:", err)
	}
	x.ns.Close()
}
