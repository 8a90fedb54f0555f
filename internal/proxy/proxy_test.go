package proxy_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/proxy"
	"github.com/mld-agent/mld-agent/internal/selector"
)

var addr = netip.MustParseAddr

func upstreams(t *testing.T, texts string) proxy.Upstreams {
	t.Helper()
	us, err := selector.ParseAll(strings.Fields(texts), proxy.ParseUpstream)
	if err != nil {
		t.Fatal(err)
	}
	return us
}

func TestParseUpstream(t *testing.T) {
	for text, want := range map[string]string{
		"wan0": "{wan0 [] []}",
		"tv,group=ff3e::1/32, source=2001:db8::1,group=ff05::/16": "{tv [ff3e::/32 ff05::/16] [2001:db8::1/128]}",
	} {
		if u, err := proxy.ParseUpstream(text); err != nil || fmt.Sprintf("{%s %v %v}", u.Name, u.Groups, u.Sources) != want {
			t.Errorf("%q: got %v and %v, want %s", text, u, err, want)
		}
	}
	for text, want := range map[string]string{
		"":                        "name is empty",
		"wan*":                    "is a glob",
		"wan0,":                   "only group=PREFIX and source=PREFIX",
		"wan0,wan1":               "only group=PREFIX and source=PREFIX",
		"wan0,group=":             "not an IPv6 address or prefix",
		"wan0,group=224.0.0.0/4":  "not an IPv6 address or prefix",
		"wan0,group=2001:db8::/8": "holds no multicast address",
		"wan0,source=ff3e::/32":   "sources are unicast",
	} {
		if _, err := proxy.ParseUpstream(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestChoiceOfUpstream(t *testing.T) {
	us := upstreams(t, "wan spare tv,group=ff3e::/16 hd,group=ff3e::/32 lab,source=2001:db8::/32 cam,source=2001:db8::/48,group=ff05::/16")
	for _, c := range [][3]string{
		{"3fff::1", "ff1e::1", "wan"},
		{"3fff::1", "ff3e:30::1", "tv"},
		{"3fff::1", "ff3e::1", "hd"},
		{"2001:db8::1", "ff3e::1", "lab"},
		{"2001:db8::1", "ff05::1", "cam"},
		{"2001:db8:1::1", "ff05::1", "lab"},
	} {
		if got := us.For(addr(c[0]), addr(c[1])); got != c[2] {
			t.Errorf("%v: got %q", c, got)
		}
	}
	if got := us.For(netip.Addr{}, addr("ff05::1")); got != "wan" {
		t.Errorf("any source: got %q", got)
	}
	if got := us[2:].For(addr("3fff::1"), addr("ff1e::1")); got != "" {
		t.Errorf("no match: got %q", got)
	}
	if !us.Has("tv") || us.Has("lan0") {
		t.Error("Has is wrong")
	}
}

func TestShare(t *testing.T) {
	both := filter.NewSet(addr("2001:db8::1"), addr("3fff::1"))
	for _, c := range []struct {
		upstreams, group string
		f                filter.Filter
		want             string
	}{
		{"wan", "ff1e::1", filter.Filter{Exclude: true, Sources: both}, "wan{true [2001:db8::1 3fff::1]}"},
		{"wan", "ff02::fb", filter.Any, ""},
		{"wan", "ff3e::1", filter.Filter{Sources: filter.NewSet(addr("fe80::1"))}, ""},
		{"wan tv,group=ff1e::/16", "ff1e::1", filter.Any, "tv{true []}"},
		{"wan tv,source=3fff::/20", "ff3e::1", filter.Filter{Sources: both}, "wan{false [2001:db8::1]}tv{false [3fff::1]}"},
		{"wan tv,source=3fff::/20", "ff1e::1", filter.Any, "wan{true []}tv{true []}"},
		{"wan tv,source=3fff::/20,group=ff05::/16", "ff1e::1", filter.Any, "wan{true []}"},
		// An upstream that loses each of its sources to another is not asked.
		{"wan,source=::/0 tv,group=ff1e::/16", "ff1e::1", filter.Any, "tv{true []}"},
		{"wan,source=3fff::/20 tv,source=3fff::/20,group=ff1e::/16", "ff1e::1", filter.Any, "tv{true []}"},
		{"wan,source=3fff::/20 tv,source=3fff::/32", "ff1e::1", filter.Any, "wan{true []}tv{true []}"},
	} {
		us, got := upstreams(t, c.upstreams), ""
		for _, u := range us {
			if share := us.Share(u, addr(c.group), c.f); !share.IsNone() {
				got += fmt.Sprintf("%s%v", u.Name, share)
			}
		}
		if got != c.want {
			t.Errorf("%s, %s, %v: got %q, want %q", c.upstreams, c.group, c.f, got, c.want)
		}
	}
}
