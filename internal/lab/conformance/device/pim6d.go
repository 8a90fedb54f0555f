package device

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
	"github.com/mld-agent/mld-agent/internal/lab/frrlab"
)

// pim6d is FRR with its own MLD.
type pim6d struct {
	onlyRouter
	version string
	routes  bool
}

// NewPim6d returns the device that the installed FRR is. Unless it routes, it has neither PIM
// nor an RP, and so does the least work for a group.
func NewPim6d(ctx context.Context, routes bool) (tester.Device, error) {
	if !kernelForwards() {
		return nil, errors.New("pim6d needs a kernel with IPv6 multicast routing")
	}
	output, err := exec.CommandContext(ctx, "/usr/lib/frr/pim6d", "--version").Output()
	if err != nil {
		return nil, fmt.Errorf("run pim6d (is FRR installed?): %w", err)
	}
	version, _, _ := strings.Cut(string(output), "\n")
	return pim6d{version: strings.Replace(version, " version", "", 1), routes: routes}, nil
}

func (d pim6d) Describe() string { return "FRR " + d.version }

func (d pim6d) Open(_ context.Context, setup tester.Setup) (tester.Instance, error) {
	r, err := newRig(tester.DeviceAddress, true)
	if err != nil {
		return nil, err
	}
	// pim6d takes its timers when a link comes up.
	p, config := &pim6dInstance{rig: r}, mldConfig(setup)
	if d.routes {
		config += fmt.Sprintf(pimConfig, link0Name, link1Name, tester.SourceLink.Addr())
	}
	if err = r.near0.SetDown(); err == nil {
		p.frr, err = frrlab.Start(r.ns, config)
	}
	if err != nil {
		r.close()
		return nil, err
	}
	return p, nil
}

// pimConfig makes pim6d first hop, RP and last hop at once.
const pimConfig = `interface %s
 ipv6 pim
exit
interface %s
 ipv6 pim
exit
router pim6
 rp %s ff00::/8
exit
`

func mldConfig(setup tester.Setup) string {
	const tenth = 100 * time.Millisecond
	t := setup.Timers
	return fmt.Sprintf(`interface %s
 ipv6 mld
 ipv6 mld version %d
 ipv6 mld query-max-response-time %d
 ipv6 mld query-interval %d
 ipv6 mld last-member-query-interval %d
 ipv6 mld last-member-query-count %d
exit
`, link0Name, setup.Version, t.ResponseInterval/tenth, t.QueryInterval/time.Second, t.LastListenerInterval/tenth, t.Robustness)
}

type pim6dInstance struct {
	*rig
	onlyRouter
	frr *frrlab.Router
}

func (p *pim6dInstance) Start(ctx context.Context) error {
	if err := errors.Join(p.near0.SetUp(), p.near0.AddAddress(netip.PrefixFrom(tester.DeviceAddress, 64))); err != nil {
		return err
	}
	for end := time.Now().Add(startPatience); time.Now().Before(end); {
		state, err := p.frr.Run("show ipv6 mld interface json")
		if err != nil || strings.Contains(state, tester.DeviceAddress.String()) {
			return err
		}
		if err := pause(ctx, 50*time.Millisecond); err != nil {
			return err
		}
	}
	return fmt.Errorf("pim6d did not start MLD within %v", startPatience)
}

// Groups reads pim6d's (S,G) states. JOIN is a wanted source, or with "*" EXCLUDE mode, in which
// NOPRUNE is a requested source and PRUNE a blocked one.
func (p *pim6dInstance) Groups(context.Context) (map[netip.Addr]tester.State, error) {
	var joins struct{ Default map[string]json.RawMessage }
	if err := p.frr.Show("show ipv6 mld joins json", &joins); err != nil {
		return nil, err
	}
	var link map[string]map[string]struct{ State string }
	if raw := joins.Default[link0Name]; raw != nil {
		if err := json.Unmarshal(raw, &link); err != nil {
			return nil, fmt.Errorf("read pim6d's groups: %w", err)
		}
	}
	groups := map[netip.Addr]tester.State{}
	for group, sources := range link {
		listed := listedGroup{Group: group, Mode: "include"}
		for source, entry := range sources {
			switch {
			case entry.State == "NOINFO":
			case source == "*":
				listed.Mode = "exclude"
			default:
				listed.Sources = append(listed.Sources, listedSource{source, entry.State != "PRUNE"})
			}
		}
		if err := listed.addTo(groups); err != nil {
			return nil, err
		}
	}
	return groups, nil
}

// Drops is for the benchmark: the last column of its MLD sockets, whose "port" is ICMPv6.
func (p *pim6dInstance) Drops(context.Context) (sum int, err error) {
	table, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/raw6", p.Pid()))
	for line := range strings.Lines(string(table)) {
		if fields := strings.Fields(line); strings.HasSuffix(fields[1], ":003A") {
			drops, parseErr := strconv.Atoi(fields[len(fields)-1])
			sum, err = sum+drops, errors.Join(err, parseErr)
		}
	}
	return sum, err
}

// Pid is for the benchmark.
func (p *pim6dInstance) Pid() int { return p.frr.Pid() }

func (p *pim6dInstance) Close() {
	p.frr.Close()
	p.close()
}
