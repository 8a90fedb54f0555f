package pim6d

import (
	"errors"
	"net/netip"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/mld-agent/mld-agent/integrations/frr/internal/vtytest"
	"github.com/mld-agent/mld-agent/integrations/frr/vty"
)

var answers = map[string]string{
	"show version":                         "FRRouting 10.3 (r1) on Linux(6.12).\n",
	"show ipv6 pim vrf all rp-info json":   `{"default":{},"red":{"2001:db8::1":[{"rpAddress":"2001:db8::1","outboundInterface":"wan0","group":"ff00::/8"}]}}`,
	"show ipv6 mld vrf all interface json": `{"default":{"lan1":{"name":"lan1"}},"red":{}}`,
	"show ipv6 pim vrf all interface json": `{"red":{"lan0":{"pimNeighbors":1,"pimIfChannels":3}},"default":{"lan1":{},"det":{}}}`,
	"show ipv6 pim vrf all interface lan0 json": `{"default":{},
		"red":{"lan0":{"state":"up","index":4,"address":"fe80::1","drAddress":"fe80::1","drChanges":2,"helloGenerationId":7,"helloTimer":"00:00:09"}}}`,
	"show ipv6 pim vrf all interface lan1 json": `{"red":{},
		"default":{"lan1":{"state":"up","index":5,"address":"fe80::1","drAddress":"fe80::1","helloTimer":"--:--:--"}}}`,
	"show ipv6 multicast count vrf all json": `{"red":{"lan0":{"vif":1}},"default":{"lan1":{"vif":-1}}}`,
	"show ipv6 pim vrf red join json": `{"lan0":{"name":"lan0","index":4,
		"ff1e::1":{"*":{"protocolIgmp":1},"2001:db8::b":{"protocolPim":1}},"ff3e::1":{"2001:db8::a":{"protocolIgmp":1}}}}`,
	"show running-config": "interface lan00\n ipv6 mld static-group ff1e::9\nexit\n!\ninterface lan0 vrf red\n ipv6 pim\n" +
		" description ipv6 mld static-group ff1e::8\n ipv6 mld static-group ff1e::1\n ipv6 mld static-group ff3e::1 2001:db8::a\nexit\n",
}

var (
	addr       = netip.MustParseAddr
	anySource  = Channel{Group: addr("ff1e::1")}
	oneSource  = Channel{Group: addr("ff3e::1"), Source: addr("2001:db8::a")}
	byEquality = cmpopts.EquateComparable(netip.Addr{}, netip.Prefix{})
)

func connected(t *testing.T) (*Client, State, *vtytest.Server) {
	t.Helper()
	server := vtytest.Serve(t, func(command string) (string, vty.Status) { return answers[command], vty.Success })
	client := NewClient(server.Path)
	t.Cleanup(client.Close)
	state, err := client.Poll()
	if err != nil {
		t.Fatal(err)
	}
	return client, state, server
}

func TestPoll(t *testing.T) {
	_, state, _ := connected(t)
	want := map[string]Interface{
		"lan0": {
			Condition: Condition{VRF: "red", Index: 4, Address: addr("fe80::1"), Operative: true, DR: true, Generation: 7, DRChanges: 2},
			Neighbors: 1, Channels: 3,
			RPs: []RP{{Address: addr("2001:db8::1"), Groups: netip.MustParsePrefix("ff00::/8"), Interface: "wan0"}},
		},
		"lan1": {Condition: Condition{VRF: "default", Index: 5, Address: addr("fe80::1")}, OwnMLD: true},
	}
	if diff := cmp.Diff(want, state.Interfaces, byEquality); diff != "" || state.Version != (Version{10, 3}) {
		t.Errorf("version %v\n%s", state.Version, diff)
	}
}

func TestConfigAndMembers(t *testing.T) {
	client, _, _ := connected(t)
	want := Set{anySource: true, oneSource: true}
	if config, err := client.Config("lan0"); err != nil || !config.PIM || !cmp.Equal(config.StaticGroups, want) {
		t.Errorf("got %v, %v", config, err)
	}
	if members, err := client.Members("red", "lan0"); err != nil || !cmp.Equal(members, want) {
		t.Errorf("got %v, %v", members, err)
	}
}

func TestEditsAreOneCommit(t *testing.T) {
	client, _, server := connected(t)
	before := len(server.Heard())
	if err := client.RemoveStaticGroups("lan0", []Channel{anySource, oneSource}); err != nil {
		t.Fatal(err)
	}
	want := []string{
		"show ipv6 multicast count vrf all json", "configure terminal", "XFRR_start_configuration", "interface lan0",
		"no ipv6 mld static-group ff1e::1", "no ipv6 mld static-group ff3e::1 2001:db8::a", "XFRR_end_configuration", "end",
	}
	if diff := cmp.Diff(want, server.Heard()[before:]); diff != "" {
		t.Error(diff)
	}
}

func TestDangerousEditsAreNotSent(t *testing.T) {
	client, _, server := connected(t)
	for _, c := range []struct {
		name    string
		channel Channel
		want    error
	}{
		{"lan1", anySource, ErrNoMIF},
		{"lan0 vrf blue", anySource, vty.ErrUnsafe},
		{"lan0\nend", anySource, vty.ErrUnsafe},
		{"lan0", Channel{Group: anySource.Group.WithZone("x y")}, vty.ErrUnsafe},
		{"lan0", Channel{Group: addr("ff02::fb")}, vty.ErrUnsafe},
		{"lan0", Channel{Group: anySource.Group, Source: addr("::")}, vty.ErrUnsafe},
	} {
		if err := client.AddStaticGroups(c.name, []Channel{c.channel}); !errors.Is(err, c.want) {
			t.Errorf("%q %v: got %v, want %v", c.name, c.channel, err, c.want)
		}
	}
	if heard := strings.Join(server.Heard(), "\n"); strings.Contains(heard, "configure") {
		t.Errorf("pim6d heard:\n%s", heard)
	}
}

func TestErrorsNameCauseAndCure(t *testing.T) {
	_, absent := NewClient(filepath.Join(t.TempDir(), "none")).Poll()
	stranger := vtytest.Serve(t, func(string) (string, vty.Status) { return "% Unknown command", vty.UnknownCommand })
	_, unknown := NewClient(stranger.Path).Poll()
	for err, words := range map[error][2]string{
		absent:                             {"pim6d is not running", "pim6d=yes"},
		unknown:                            {"Unknown command", "FRR 10.2 or later"},
		explainDial("vty", syscall.EACCES): {"permission denied", "frrvty"},
	} {
		if err == nil || !strings.Contains(err.Error(), words[0]) || !strings.Contains(err.Error(), words[1]) {
			t.Errorf("got %v, want %q", err, words)
		}
	}
}
