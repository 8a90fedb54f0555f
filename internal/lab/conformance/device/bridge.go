package device

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
)

// Bridge is the running kernel's snooping bridge, as the querier of its one port. It routes no data.
type Bridge struct{ onlyRouter }

// Describe implements tester.Device.
func (Bridge) Describe() string { return "Linux bridge " + kernelVersion() }

// Open implements tester.Device.
func (Bridge) Open(ctx context.Context, setup tester.Setup) (tester.Instance, error) {
	r, err := newRig(netip.Addr{}, false)
	if err != nil {
		return nil, err
	}
	for _, line := range []string{
		"ip link add br0 type bridge " + bridgeOptions(setup),
		"ip link set " + link0Name + " master br0",
		"ip address add " + tester.DeviceAddress.String() + "/64 dev br0 nodad",
		"ip link set br0 up",
	} {
		if _, err := r.run(ctx, line); err != nil {
			r.close()
			return nil, err
		}
	}
	return &bridgeInstance{rig: r}, nil
}

func bridgeOptions(setup tester.Setup) string {
	const unit = 10 * time.Millisecond
	t := setup.Timers
	return fmt.Sprintf("mcast_snooping 1 mcast_hash_max 1048576 mcast_mld_version %d mcast_last_member_count %d mcast_startup_query_count %[2]d "+
		"mcast_query_interval %d mcast_query_response_interval %d mcast_last_member_interval %d "+
		"mcast_membership_interval %d mcast_querier_interval %d mcast_startup_query_interval %d",
		setup.Version, t.Robustness, t.QueryInterval/unit, t.ResponseInterval/unit, t.LastListenerInterval/unit,
		t.ListeningInterval()/unit, t.OtherQuerierInterval()/unit, t.StartupInterval()/unit)
}

type bridgeInstance struct {
	*rig
	onlyRouter
}

func (b *bridgeInstance) Start(ctx context.Context) error {
	_, err := b.run(ctx, "ip link set br0 type bridge mcast_querier 1")
	return err
}

func (b *bridgeInstance) Groups(ctx context.Context) (map[netip.Addr]tester.State, error) {
	output, err := b.run(ctx, "bridge -details -statistics -json mdb show")
	if err != nil {
		return nil, err
	}
	var tables []struct {
		MDB []struct {
			Port, Grp, Src string
			Mode           string                            `json:"filter_mode"`
			Sources        []struct{ Address, Timer string } `json:"source_list"`
		}
	}
	if err := json.Unmarshal([]byte(output), &tables); err != nil {
		return nil, fmt.Errorf("read the bridge's groups: %w", err)
	}
	groups := map[netip.Addr]tester.State{}
	for _, table := range tables {
		for _, entry := range table.MDB {
			if entry.Port != link0Name || entry.Src != "" { // an (S,G) entry repeats its group's list
				continue
			}
			listed := listedGroup{Group: entry.Grp, Mode: cmp.Or(entry.Mode, "exclude")} // MLDv1 has no mode
			for _, source := range entry.Sources {
				running := strings.TrimSpace(source.Timer) != "0.00"
				listed.Sources = append(listed.Sources, listedSource{source.Address, running || listed.Mode == "include"})
			}
			if err := listed.addTo(groups); err != nil {
				return nil, err
			}
		}
	}
	return groups, nil
}

func (b *bridgeInstance) Close() { b.close() }
