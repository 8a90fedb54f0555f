package config

import (
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"github.com/spf13/pflag"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/filter"
	"github.com/mld-agent/mld-agent/internal/proxy"
	"github.com/mld-agent/mld-agent/internal/router"
	"github.com/mld-agent/mld-agent/internal/router/policy"
	"github.com/mld-agent/mld-agent/internal/selector"
)

const (
	goldenFile    = "testdata/release1.yaml"
	referenceFile = "../../deploy/mld-agent.yaml"
)

func parse(tb testing.TB, text string, args ...string) (Config, error) {
	tb.Helper()
	loader, flags := &Loader{DefaultSocket: "/run/mld-agent/mld-agent.sock"}, pflag.NewFlagSet("", pflag.ContinueOnError)
	loader.AddFlags(flags)
	if err := flags.Parse(args); err != nil {
		tb.Fatal(err)
	}
	return loader.Parse("f", []byte(text))
}

func mustParse(tb testing.TB, text string, args ...string) Config {
	tb.Helper()
	c, err := parse(tb, text, args...)
	if err != nil {
		tb.Fatal(err)
	}
	return c
}

func read(tb testing.TB, path string) string {
	tb.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		tb.Fatal(err)
	}
	return string(data)
}

func wantSame[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateComparable(netip.Addr{}, netip.Prefix{}), cmpopts.EquateEmpty()); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

func prefixes(text string) selector.Prefixes { return selector.Prefixes{netip.MustParsePrefix(text)} }

func TestFileOfTheFirstReleaseKeepsItsMeaning(t *testing.T) {
	c, addr := mustParse(t, read(t, goldenFile)), netip.MustParseAddr

	base := Default().Interface
	base.Router.MaxGroups, base.Router.MaxSources = 1000, 100
	base.Router.Timers = mld.Timers{
		Robustness: 3, QueryInterval: time.Minute, QueryResponseInterval: 5 * time.Second, RFC9777Interval: true,
		StartupQueryInterval: 2 * time.Second, StartupQueryCount: 4, LastListenerQueryInterval: time.Second / 2, LastListenerQueryCount: 5,
	}
	lan := base
	lan.Router.Leave, lan.Router.TrackListeners, lan.Router.MaxListeners = membership.FastLeave, true, 2000
	lan.Discovery = new(true)
	lan.MaxPacketRate, lan.DiscoveryInterval, lan.Router.SSMRange = 300, 30*time.Second, prefixes("ff3e::/32")
	lan.Router.SSMMappings = []router.SSMMapping{{Groups: prefixes("ff3e::8000:0/112"), Sources: filter.Set{addr("2001:db8::a"), addr("2001:db8::b")}}}
	lan.Router.Policy = policy.Policy{
		Allow: []policy.Rule{{Groups: prefixes("ff1e::/16")}, {Groups: prefixes("ff3e::/32"), Sources: prefixes("2001:db8::/48")}},
		Deny:  []policy.Rule{{Groups: prefixes("ff1e::bad/128")}}, ScopeBoundary: 5,
	}
	lan1 := lan
	lan1.Router.IgnoreV1 = true
	lan1.Router.Static = map[netip.Addr]filter.Filter{addr("ff1e::1"): filter.Any, addr("ff3e::8000:1"): {Sources: filter.Set{addr("2001:db8::a")}}}
	ppp := base
	ppp.Router.Passive, ppp.Router.TrackListeners, ppp.Router.Leave = true, true, membership.ImmediateLeave
	ppp.AllowNoRouterAlert, ppp.ForwardAsNonQuerier = true, new(true)
	wan := base
	wan.Router.Version, wan.Host = mld.V1, Host{UnsolicitedReportInterval: 3 * time.Second, AlwaysSendDone: true}
	wan.Router.Timers = mld.DefaultTimers()
	wan.Router.Timers.Robustness, wan.Router.Timers.QueryInterval, wan.Router.Timers.QueryResponseInterval = 3, time.Minute, 5*time.Second

	wantSame(t, "the settings", c, Config{
		Interfaces: selector.Interfaces{"lan*", "lan1", "ppp0"},
		Upstreams:  proxy.Upstreams{{Name: "wan0", Groups: prefixes("ff3e::/32"), Sources: prefixes("2001:db8::/48")}},
		Interface:  base,
		Overrides:  []Override{{"lan*", lan}, {"lan1", lan1}, {"ppp0", ppp}, {"wan0", wan}},
		Forwarding: Forwarding{Table: 7, MaxRoutes: 500, IdleTimeout: 90 * time.Second, GracefulRestart: true, HoldTime: 30 * time.Second},
		Socket:     "/run/mld.sock",
		API: API{
			MaxSubscribers: 16, MaxBacklog: Default().API.MaxBacklog,
			SocketGroup: "mld", Listen: "[::1]:9000", TCPWrite: true,
			CertFile: "/etc/mld/cert.pem", KeyFile: "/etc/mld/key.pem", ClientCAFile: "/etc/mld/ca.pem",
		},
		MetricsListen: "[::1]:9001",
		Log:           Log{"debug", "json"},
	})
}

func TestLayersStackFromDefaultsToFlags(t *testing.T) {
	c := mustParse(t, `
defaults: {max-groups: 1, max-listeners: 1, query-interval: 20s, deny: {groups: ff1e::1}}
interfaces:
  - {name: lan1, max-listeners: 3, deny: [], robustness-variable: 9}
  - &first {name: lan*, max-groups: 2, max-listeners: 2}
  - {name: "l*", max-groups: 4}
  - {<<: *first, name: dmz0, max-listeners: 5}
upstreams: [lan9]`, "--robustness=7", "-i", "eth0", "-i", "lan1", "-i", "lan2", "--upstream=lan9,group=ff3e::/32")
	type limits struct{ Groups, Listeners, Denied int }
	for name, want := range map[string]limits{
		"lan0": {2, 2, 1}, "lan1": {2, 3, 0}, "lan2": {2, 2, 1}, "lo0": {4, 1, 1}, "dmz0": {2, 5, 1}, "eth0": {1, 1, 1},
		"lan9": {1, router.DefaultConfig().MaxListeners, 1},
	} {
		got := c.For(name).Router
		wantSame(t, name, limits{got.MaxGroups, got.MaxListeners, len(got.Policy.Deny)}, want)
		if !c.Covers(name) || got.Timers.Robustness != 7 || got.Timers.QueryInterval != 20*time.Second {
			t.Errorf("%s: covered is %v, with %+v", name, c.Covers(name), got.Timers)
		}
	}
	wantSame(t, "upstreams", c.Upstreams, proxy.Upstreams{{Name: "lan9", Groups: prefixes("ff3e::/32")}})
}

func TestFlagAtItsDefaultStillOverridesTheFile(t *testing.T) {
	c := mustParse(t, "interfaces: [{name: a, version: 1}]\nforwarding: {graceful-restart: true}", "--mld-version=2", "--graceful-restart=false")
	if version := c.For("a").Router.Version; version != mld.V2 || c.Forwarding.GracefulRestart {
		t.Errorf("got version %d and %+v", version, c.Forwarding)
	}
}

func TestFileAsPeopleSaveItMeansTheSame(t *testing.T) {
	clean := read(t, goldenFile)
	encode := func(e encoding.Encoding) string {
		text, err := e.NewEncoder().String("# café\n" + clean)
		if err != nil {
			t.Fatal(err)
		}
		return text
	}
	replace := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(clean) }
	for name, text := range map[string]string{
		"UTF-8 with a mark": encode(unicode.UTF8BOM),
		"UTF-16LE":          encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE":          encode(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"bare UTF-16LE":     encode(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"bare UTF-16BE":     encode(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)),
		"UTF-32LE":          encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"UTF-32BE":          encode(utf32.UTF32(utf32.BigEndian, utf32.UseBOM)),
		"Windows-1252":      encode(charmap.Windows1252),
		"CRLF":              replace("\n", "\r\n") + "\x1a",
		"CR":                replace("\n", "\r"),
		"upper case":        replace("ff1e", "FF1E", "db8", "DB8", "true", "Yes", "site", "Site-Local", "500ms", "500MS"),
		"stray spaces":      replace("\n", "  \n", "lan1", `" lan1 "`, "500ms", "500 ms", "passive:", "passive :"),
		"stray tabs":        replace("\n", "\t\n\t\n \t# a remark\n") + "\t",
		"direction marks":   replace("lan1", "\u200elan1\u200f", "ppp0", "\u202appp0\u202c\u2060"),
		"no-break spaces":   replace("  ", "\u00a0\u00a0"),
		"document marks":    "---\n" + clean + "---\n",
	} {
		t.Run(name, func(t *testing.T) { wantSame(t, "the settings", mustParse(t, text), mustParse(t, clean)) })
	}
}

func TestCheckReloadNamesWhatNeedsARestart(t *testing.T) {
	running := mustParse(t, "interfaces: [a]")
	if err := running.CheckReload(mustParse(t, "defaults: {passive: true}\ninterfaces: [b]\nupstreams: [a]")); err != nil {
		t.Error(err)
	}
	err := running.CheckReload(mustParse(t, "interfaces: [a]\nforwarding: {mode: off}\napi: {max-subscribers: 1}\nmetrics: {listen: ':1'}\nlog: {level: warn, format: json}"))
	wantLines(t, err, `forwarding.mode cannot change from "kernel" to "off"`, "api.max-subscribers cannot change from 128 to 1", "metrics.listen", "log.format")
}

// A drained pipe reads as an empty file, with which a reload would drop every policy.
func TestPipeIsNotReadTwice(t *testing.T) {
	reader, writer, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer reader.Close()
	if _, err := writer.WriteString("defaults: {deny: {groups: ff1e::1}}"); err != nil || writer.Close() != nil {
		t.Fatal("cannot fill the pipe:", err)
	}
	loader, path := &Loader{interfaces: []string{"a"}}, fmt.Sprint("/proc/self/fd/", reader.Fd())
	if c, err := loader.Load(path); err != nil || len(c.Router.Policy.Deny) != 1 {
		t.Fatalf("got %+v, %v", c.Router.Policy, err)
	}
	_, err = loader.Load(path)
	wantLines(t, err, "is a pipe")
}
