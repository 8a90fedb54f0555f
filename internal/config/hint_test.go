package config

import "testing"

// hint is a faulty text, a part of its one message, and the text that following the message gives.
type hint struct{ faulty, advice, mended string }

// keyHints are about the keys of an entry.
var keyHints = []hint{
	{"deny: [{groups: }]", "write ff00::/8 to match all", "deny: [{groups: ff00::/8}]"},
	{"deny: [{groups: []}]", "write ff00::/8 to match all", "deny: [{groups: ff00::/8}]"},
	{"deny: [{sources: }]", `write "groups: ff00::/8" in its place`, "deny: [{groups: ff00::/8}]"},
	{"deny: [{groups: ff1e::1, sources: any}]", "leave the key out", "deny: [{groups: ff1e::1}]"},
	{"deny: [{}]", "write ff00::/8", "deny: [ff00::/8]"},
	{"deny: all", "write ff00::/8", "deny: ff00::/8"},
	{"accept-sources: any", `write "::/0"`, `accept-sources: "::/0"`},
	{"ssm-map: [ff3e::/32]", "write {groups: PREFIX, sources: ADDRESS}", "ssm-map: [{groups: ff3e::/32, sources: 2001:db8::a}]"},
	{"query-max-response-time: 200", "200s or 200ms. Also, query-max-response-time (200s) must be shorter", "query-max-response-time: 200ms"},
	{"deny:", "write [] for none", "deny: []"},
	{"ssm-range: none", "write [] for none", "ssm-range: []"},
	{"ssm-map: {groups: ff3e::/32, sources: }", "needs one or more", "ssm-map: {groups: ff3e::/32, sources: 2001:db8::a}"},
	{"deny: [2001:db8::/32]", `write {sources: "2001:db8::/32"}`, `deny: [{sources: "2001:db8::/32"}]`},
	{"deny: {group: ff1e::1}", `did you mean "groups"?`, "deny: {groups: ff1e::1}"},
	{"deny: {groups: ff1e::1, ff1e::2}", "put brackets around", "deny: {groups: [ff1e::1, ff1e::2]}"},
	{"deny:\n- ff1e::", `in quotes: "ff1e::"`, "deny:\n- \"ff1e::\""},
	{"deny: ff3x::1/32", `write "ff3x::/32" or "ff3x::1"`, `deny: ["ff3x::/32", "ff3x::1"]`},
	{"deny: ff1e::/8", `write "ff00::/8" or "ff1e::"`, `deny: ["ff00::/8", "ff1e::"]`},
	{"deny: [239.0.0.0/8, ff1e::1]", "to an IGMP router", "deny: [ff1e::1]"},
	{"static-group: [239.1.1.1, ff1e::1]", "to an IGMP router", "static-group: [ff1e::1]"},
	{"static-group: ff1e::1/128", `write "ff1e::1"`, `static-group: "ff1e::1"`},
	{"static-group: ff3e::1", `write {group-addr: "ff3e::1", source-addr: ADDRESS}`, `static-group: {group-addr: "ff3e::1", source-addr: 2001:db8::a}`},
	{"static-group: (2001:db8::a, ff3e::1)", `write {group-addr: "ff3e::1", source-addr: "2001:db8::a"}`, `static-group: {group-addr: "ff3e::1", source-addr: "2001:db8::a"}`},
	{"static-group: {group-addr: ff3e::1, source: 2001:db8::a}", `"source-addr"?`, "static-group: {group-addr: ff3e::1, source-addr: 2001:db8::a}"},
	{"static-group: {groups: [ff1e::1, ff1e::2]}", `"group-addr"? Also, group-addr is a list`, "static-group: [{group-addr: ff1e::1}, {group-addr: ff1e::2}]"},
	{"link-local-address: fe80::1/64", `write "fe80::1"`, `link-local-address: "fe80::1"`},
	{"groups: [ff1e::1]", `write "allow" to permit only these groups, or "static-group"`, "allow: [ff1e::1]\nstatic-group: [ff1e::1]"},
	{"sources: [2001:db8::a]", `write "allow: {sources: [...]}"`, "allow: {sources: [2001:db8::a]}"},
	{"join-group: ff1e::1", `"static-group"?`, "static-group: ff1e::1"},
	{"max_sources: 5", `"max-group-sources"?`, "max-group-sources: 5"},
	{"ipv6 mld version: 1", `"version"?`, "version: 1"},
	{"version: MLDv1", "write 1", "version: 1"},
	{"queryInterval: 60", `"query-interval"? Also, query-interval is 60, but must be from 1s to 31744s: it has no unit, as in 60s`, "query-interval: 60s"},
	{"query-interval: 10", "as in 10s. Also, query-max-response-time (10s) must be shorter", "query-interval: 10s\nquery-max-response-time: 5s"},
	{"query-interval: 60000", "as in 60000ms", "query-interval: 60000ms"},
	{"query-interval: 5s\nquery_max_response_time: 1s", `"query-max-response-time"?`, "query-interval: 5s\nquery-max-response-time: 1s"},
	{"timers: {query-interval: 60s}", "remove this level", "query-interval: 60s"},
	{"enabled: true", "remove it", ""},
	{"querier: false", `write "passive: true"`, "passive: true"},
	{"no-require-router-alert: true", `write "require-router-alert: false"`, "require-router-alert: false"},
	{"failover: link", "only to an upstream, so remove it", ""},
	{"role: downstream", "remove it", ""},
}

var fileHints = []hint{
	{"interface: a", `"interfaces"?`, "interfaces: a"},
	{"upstream: w\ninterfaces: a", `"upstreams"?`, "upstreams: w\ninterfaces: a"},
	{"downstream: [a, b]", `"interfaces"?`, "interfaces: [a, b]"},
	{"interfaces: a\ndownstreams: b", `merge it into "interfaces"`, "interfaces: [a, b]"},
	{"interfaces:\n- interface: a", `"name"?`, "interfaces:\n- name: a"},
	{"interfaces:\n- lan0:\n  passive: true", "indent the settings further", "interfaces:\n- lan0:\n    passive: true"},
	{"interfaces: {lan0: true}", `write "lan0: {}"`, "interfaces: {lan0: {}}"},
	{"interfaces: {lan0: , log: debug}", "at the top of the file", "interfaces: {lan0: }\nlog: debug"},
	{"interfaces:\n -a\n -b", "a space after each dash", "interfaces:\n - a\n - b"},
	{"upstreams: w,group=ff1e::/16", "write {name: NAME, groups:", "upstreams: {name: w, groups: [ff1e::/16]}"},
	{"interfaces: a\ndebug: true", `write "log: debug"`, "interfaces: a\nlog: debug"},
	{"interfaces: a\nquery-intervall: 60s", `in defaults or in an entry of interfaces, as "query-interval"`, "interfaces: a\ndefaults: {query-interval: 60s}"},
	{"interfaces: a\nmetrics: {listen: ':1', path: /m}", "remove it", "interfaces: a\nmetrics: {listen: ':1'}"},
	{"interfaces: {interface: [{name: a}]}", "remove this level", "interfaces: [{name: a}]"},
	{"interfaces: a b", "an entry of its own", "interfaces: [a, b]"},
	{"interfaces: [*]", `in quotes: "*"`, `interfaces: ["*"]`},
	{"interfaces: [a, {name: b, enabled: false}]", "remove the whole entry", "interfaces: [a]"},
	{"upstreams: {w: {passive: true}}", "remove it", "upstreams: {w: {}}"},
	{"upstreams: {name: w, groups: }", "leave the key out", "upstreams: {name: w}"},
	{"mld: {interfaces: a}", "remove this level", "interfaces: a"},
	{"defaults: {interfaces: a}", "at the top of the file", "defaults: {}\ninterfaces: a"},
	{"interfaces: a\ndefaults:\n  passive:true", "put a space", "interfaces: a\ndefaults:\n  passive: true"},
	{"interfaces: a\ndefaults:\n- passive: true", "remove the dash", "interfaces: a\ndefaults:\n  passive: true"},
	{"interfaces: a\nlogLevel: debug", `it belongs in log, as "level"`, "interfaces: a\nlog: {level: debug}"},
	{"interfaces: a\nquery_interval: 60", `as "query-interval". Also, query-interval is 60`, "interfaces: a\ndefaults: {query-interval: 60s}"},
	{"interfaces: a\nlisten: ':1'", `in api, as "listen", or in metrics`, "interfaces: a\nmetrics: {listen: ':1'}"},
	{"interfaces: a\nforwarding: {enabled: false}", `write "mode: off"`, "interfaces: a\nforwarding: {mode: off}"},
	{"interfaces: a\nmetrics: 9740", `write "[::1]:9740"`, "interfaces: a\nmetrics: \"[::1]:9740\""},
	{"interfaces: a\nmetrics: false", `write ""`, "interfaces: a\nmetrics: \"\""},
	{"interfaces: a\nmetrics: {port: 9740}", `or ":9740" for every address`, "interfaces: a\nmetrics: {listen: \":9740\"}"},
	{"interfaces: a\nmetrics: {enabled: true, listen: ':1'}", "remove it", "interfaces: a\nmetrics: {listen: ':1'}"},
	{"interfaces: a\nmetrics:\n  listen: [2001:db8::1]:1", "in quotes", "interfaces: a\nmetrics:\n  listen: \"[2001:db8::1]:1\""},
	{"interfaces: a\napi: /run/a", `write {socket: "/run/a"}`, "interfaces: a\napi: {socket: \"/run/a\"}"},
	{"interfaces: a\napi: ':1'", `write {listen: ":1"}. Also, listen needs mutual TLS`, "interfaces: a\napi: {listen: ':1', insecure-plaintext: true}"},
	{"interfaces: a\napi: {listen: ':1', tls-cert: c, tls-key: k}", "give tls-client-ca too", "interfaces: a\napi: {listen: ':1', tls-cert: c, tls-key: k, tls-client-ca: a}"},
	{"interfaces: a\napi: {listen: ':1', insecure-plaintext: true, tls-key: k}", "remove tls-key,", "interfaces: a\napi: {listen: ':1', insecure-plaintext: true}"},
	{"apiVersion: v1\nkind: ConfigMap\ndata:\n  a.yaml: |\n    interfaces: a\n---\nkind: DaemonSet", "the ConfigMap has under a.yaml", "interfaces: a"},
}

func TestFollowingAHintGivesAFileThatLoads(t *testing.T) {
	check := func(faulty, advice, mended string) {
		t.Run(faulty, func(t *testing.T) {
			_, err := parse(t, faulty)
			wantLines(t, err, advice)
			mustParse(t, mended)
		})
	}
	for _, h := range keyHints {
		check(inEntry(h.faulty), h.advice, inEntry(h.mended))
	}
	for _, h := range fileHints {
		check(h.faulty, h.advice, h.mended)
	}
}

func TestShortFormMeansTheSameAsTheFullOne(t *testing.T) {
	const two = "interfaces: [{name: a, passive: true}, {name: b}]"
	for short, full := range map[string]string{
		"interfaces:\n  a:\n    passive: true\n  b:":   two,
		"interfaces:\n- a: {passive: true}\n- b: {}":   two,
		"interfaces: a\nforwarding: on":                "interfaces: a",
		"interfaces: a, b":                             "interfaces: [a, b]",
		"upstreams: {w: {groups: ff1e::1}}":            "upstreams: [{name: w, groups: [ff1e::1]}]",
		"interfaces: a\nlog: debug\nforwarding: off":   "interfaces: a\nlog: {level: debug}\nforwarding: {mode: off}",
		"interfaces: a\nlog: json\nforwarding: false":  "interfaces: a\nlog: {format: json}\nforwarding: {mode: off}",
		"interfaces: a\nmetrics: localhost:9740":       "interfaces: a\nmetrics: {listen: 'localhost:9740'}",
		inEntry("deny: [ff1e::1, ff3x::/32]"):          inEntry("deny: [{groups: ff1e::1}, {groups: ff3x::/32}]"),
		inEntry("allow: {groups: 'ff1e::1, ff1e::2'}"): inEntry("allow: [{groups: [ff1e::1, ff1e::2]}]"),
		inEntry("static-group: ff1e::1 ff1e::2"):       inEntry("static-group: [{group-addr: ff1e::1}, {group-addr: ff1e::2}]"),
	} {
		t.Run(short, func(t *testing.T) { wantSame(t, "the settings", mustParse(t, short), mustParse(t, full)) })
	}
}
