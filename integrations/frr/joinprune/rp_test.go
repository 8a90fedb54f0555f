package joinprune

import (
	"encoding/json"
	"fmt"
	"io"
	"net/netip"
	"testing"

	"github.com/mld-agent/mld-agent/integrations/frr/pim6d"
	"github.com/mld-agent/mld-agent/integrations/frr/vty"
)

func TestRPCandidates(t *testing.T) {
	rp := func(address, groups, list string) pim6d.RP {
		prefix, _ := netip.ParsePrefix(groups)
		return pim6d.RP{Address: netip.MustParseAddr(address), Groups: prefix, PrefixList: list}
	}
	replies := map[string]string{
		"show ipv6 prefix-list video json": `{"video": {"entries": [
			{"type": "deny", "prefix": "ff05::bad/128"},
			{"type": "permit", "prefix": "ff05::/16"},
			{"type": "permit", "prefix": "ff06::/16"}]}}`,
	}
	rps, err := newRPMap([]pim6d.RP{
		rp("2001:db8::1", "ff04::/14", ""),
		rp("2001:db8::2", "ff05:2::/32", ""),
		rp("2001:db8::2", "ff06::/16", ""),
		rp("2001:db8::3", "", "video"),
		rp("2001:db8:7::4", "ff75:430:2001:db8:7::1/128", ""),
	}, func(command string, into any) error { return json.Unmarshal([]byte(replies[command]), into) })
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct{ why, group, want string }{
		{"a range", "ff04::1", "[2001:db8::1]"},
		{"a list that is longer than the range", "ff05::1", "[2001:db8::3]"},
		{"a range that is longer than the list", "ff05:2::1", "[2001:db8::2]"},
		{"a list as long as the range", "ff06::1", "[2001:db8::3]"},
		{"denied by the list", "ff05::bad", "[2001:db8::1]"},
		{"no RP", "ff0e::1", "[::]"},
		{"a listed embedded RP", "ff75:430:2001:db8:7::1", "[2001:db8:7::4]"},
		{"a new embedded RP", "ff75:520:2001:db8:ffff::1", "[2001:db8::5 ::]"},
		{"an embedded prefix that is too long", "ff75:541:2001:db8::1", "[::]"},
	} {
		if got := fmt.Sprint(rps.candidates(netip.MustParseAddr(c.group))); got != c.want {
			t.Errorf("%s: %s maps to %s, want %s", c.why, c.group, got, c.want)
		}
	}
}

func TestUndefinedPrefixListMatchesNothing(t *testing.T) {
	rows := []pim6d.RP{
		{Address: netip.MustParseAddr("2001:db8::1"), Groups: netip.MustParsePrefix("ff00::/8")},
		{Address: netip.MustParseAddr("2001:db8::2"), PrefixList: "undefined"},
	}
	rps, err := newRPMap(rows, func(string, any) error { return vty.Reply{Status: vty.Warning}.Err() })
	if got := rps.lookup(netip.MustParseAddr("ff05::1")); err != nil || got != rows[0].Address {
		t.Errorf("got %v and error %v, want %v", got, err, rows[0].Address)
	}
	if _, err := newRPMap(rows, func(string, any) error { return io.EOF }); err == nil {
		t.Error("a lost session counts as an undefined list")
	}
}
