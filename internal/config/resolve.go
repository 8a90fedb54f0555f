package config

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mld-agent/mld-agent/internal/mld"
)

// resolver stacks the layers of each entry, and checks the keys against each other.
type resolver struct {
	*reader
	raw      rawConfig
	defaults draft

	noted       map[Problem]bool // conflicts that already have a message
	staticJoins int              // summed over the entries so far
}

func (r *resolver) resolve() Config {
	settings := stack(r.raw.common, r.raw.flags)
	c := r.defaults.with(settings).finish()
	(&conflictChecker{resolver: r, settings: settings}).checkAPI(c.API)
	for _, e := range r.raw.entries {
		if e.upstream {
			c.Upstreams = append(c.Upstreams, e.asUpstream())
		} else {
			c.Interfaces = append(c.Interfaces, e.pattern)
		}
		settings := r.settingsOf(e)
		d := r.defaults.with(settings)
		if r.staticJoins += len(d.static); r.staticJoins > maxValues {
			r.addf(e.origin, "the entries up to %s have more than %d static groups in all", e.pattern, maxValues)
			break
		}
		resolved := d.finish().Interface
		check := &conflictChecker{r, settings, fmt.Sprintf(" (on %s)", e.pattern)}
		check.checkTimers(&resolved)
		check.checkStatic(&resolved, d.static)
		c.Overrides = append(c.Overrides, Override{e.pattern, resolved})
	}
	return c
}

func (r *resolver) settingsOf(e entry) layer {
	var inherited layer
	if !e.upstream && !e.pattern.IsGlob() {
		matches := func(glob entry) bool { return glob.pattern.IsGlob() && glob.pattern.Matches(string(e.pattern)) }
		if n := slices.IndexFunc(r.raw.entries, matches); n >= 0 {
			inherited = r.raw.entries[n].settings
		}
	}
	settings := stack(r.raw.common, inherited, e.settings, r.raw.flags)
	for _, k := range keys {
		if e.upstream && k.only == sectionInterfaces || !e.upstream && k.only == sectionUpstreams {
			delete(settings, k.path())
		}
	}
	return settings
}

// conflictChecker finds the conflicts within one stack of settings.
type conflictChecker struct {
	*resolver
	settings layer
	suffix   string // names the interface at the end of a message
}

// conflict notes a fault of the given keys, at the first of them that was set.
func (c *conflictChecker) conflict(paths []string, format string, args ...any) {
	var at origin
	for _, path := range slices.Backward(paths) {
		if s, given := c.settings[path]; given {
			at = s.origin
		}
	}
	c.conflictAt(at, paths, format, args...)
}

// conflictAt notes a fault once, however many entries inherit it.
func (c *conflictChecker) conflictAt(at origin, paths []string, format string, args ...any) {
	problem := Problem{Line: at.line, Message: fmt.Sprintf(format, args...)}
	if c.noted[problem] || slices.ContainsFunc(paths, func(path string) bool { return c.settings[path].faulty }) {
		return
	}
	c.noted[problem] = true
	c.addf(at, "%s%s", problem.Message, c.suffix)
}

// name returns a key as the user wrote it, or would write it.
func (c *conflictChecker) name(path string) string {
	if s, given := c.settings[path]; given {
		return s.key
	}
	k := keys[slices.IndexFunc(keys, func(k *key) bool { return k.path() == path })]
	if c.file == "" && k.flag != "" {
		return "--" + k.flag
	}
	return k.name
}

func (c *conflictChecker) checkTimers(i *Interface) {
	const version, interval, response = "version", "query-interval", "query-max-response-time"
	timers := i.Router.Timers
	if timers.QueryResponseInterval >= timers.QueryInterval { // RFC 3810 §9.3
		c.conflict([]string{response, interval}, "%s (%s) must be shorter than %s (%s)",
			c.name(response), showDuration(timers.QueryResponseInterval), c.name(interval), showDuration(timers.QueryInterval))
	}
	if i.Router.Version != mld.V1 {
		return
	}
	fitsV1 := func(path string, delay time.Duration) {
		if delay > mld.MaxResponseDelayV1 {
			c.conflict([]string{path, version}, "%s is %s, but must be at most %s in MLDv1",
				c.name(path), showDuration(delay), showDuration(mld.MaxResponseDelayV1))
		}
	}
	fitsV1(response, timers.QueryResponseInterval)
	fitsV1("last-member-query-interval", timers.LastListenerQueryInterval)
	if i.Router.IgnoreV1 {
		c.conflict([]string{"ignore-v1", version}, "ignore-v1 must be false while %s is 1, or no listener is heard", c.name(version))
	}
}

func (c *conflictChecker) checkStatic(i *Interface, joins []staticJoin) {
	policy := &i.Router.Policy
	for _, join := range joins {
		switch sources := len(i.Router.Static[join.group].Sources); {
		case policy.Bounds(join.group):
			c.conflictAt(join.origin, []string{"scope-boundary"}, "static-group %v is stopped by scope-boundary %d", join, policy.ScopeBoundary)
		case !join.source.IsValid() && i.Router.SSMRange.Contains(join.group):
			c.conflictAt(join.origin, []string{"ssm-range"}, "static-group %v is in the ssm-range, so it needs a source: write {group-addr: %s, source-addr: ADDRESS}",
				join, quoted(join.group.String()))
		case !policy.Permits(join.source, join.group):
			c.conflictAt(join.origin, []string{"allow", "deny"}, "static-group %v is forbidden by allow or deny", join)
		case sources > i.Router.MaxSources:
			c.conflict([]string{"static-group", "max-group-sources"}, "static-group has %d sources for %v, but %s is %d",
				sources, join.group, c.name("max-group-sources"), i.Router.MaxSources)
		}
	}
	if groups := len(i.Router.Static); groups > i.Router.MaxGroups {
		c.conflict([]string{"static-group", "max-groups"}, "static-group has %d groups, but %s is %d", groups, c.name("max-groups"), i.Router.MaxGroups)
	}
}

func (c *conflictChecker) checkAPI(api API) {
	const listen, plaintext, cert, key, ca = "api.listen", "api.insecure-plaintext", "api.tls-cert", "api.tls-key", "api.tls-client-ca"
	var given, missing []string
	for n, file := range []string{api.CertFile, api.KeyFile, api.ClientCAFile} {
		if name := c.name([]string{cert, key, ca}[n]); file != "" {
			given = append(given, name)
		} else {
			missing = append(missing, name)
		}
	}
	switch {
	case api.Listen == "":
	case api.Plaintext && len(given) > 0:
		c.conflict([]string{plaintext, cert, key, ca}, "%s cannot go with TLS: remove %s, or else give all three TLS files and remove %[1]s",
			c.name(plaintext), strings.Join(given, " and "))
	case len(given) > 0 && len(missing) > 0:
		c.conflict([]string{listen, plaintext, cert, key, ca}, "%s needs mutual TLS: give %s too", c.name(listen), strings.Join(missing, " and "))
	case !api.Plaintext && len(given) == 0:
		c.conflict([]string{listen, plaintext, cert, key, ca}, "%s needs mutual TLS: give %s, %s and %s, or else %s",
			c.name(listen), c.name(cert), c.name(key), c.name(ca), c.name(plaintext))
	}
}
