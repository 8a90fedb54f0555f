package config

import (
	"fmt"
	"io"
	"maps"
	"os"
	"slices"

	"github.com/mld-agent/mld-agent/internal/proxy"
	"github.com/mld-agent/mld-agent/internal/router/policy"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// Loader makes a Config of the defaults, a file on top of them, and the flags on top of that.
type Loader struct {
	// DefaultSocket is the API's socket, unless the file or a flag names another.
	DefaultSocket string

	flags                 map[*key]string
	interfaces, upstreams []string
	drainedPipe           string // the path of a pipe that has already been read
}

// Load reads the file at path, or only the flags if path is empty. Faults in
// either are returned as an *InvalidError.
func (l *Loader) Load(path string) (Config, error) {
	if path == "" {
		return l.Parse("", nil)
	}
	if path == l.drainedPipe {
		if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() { // It would read as empty, or block.
			return Config{}, fmt.Errorf("%s is a pipe, which can be read only once: give a file to be able to reload", path)
		}
	}
	file, err := os.Open(path)
	if err != nil {
		return Config{}, fmt.Errorf("read the configuration: %w", err)
	}
	defer file.Close()
	if info, err := file.Stat(); err == nil && info.Mode().Type() == os.ModeNamedPipe {
		l.drainedPipe = path
	}
	data, err := io.ReadAll(io.LimitReader(file, maxFileSize+1))
	if err != nil {
		return Config{}, fmt.Errorf("read the configuration: %w", err)
	}
	return l.Parse(path, data)
}

// Parse is Load for a file's content. The name is for messages.
func (l *Loader) Parse(name string, data []byte) (Config, error) {
	r := &reader{file: name, keys: keys, presumed: map[origin]int{}, strays: layer{}}
	root := r.document(data)
	if root == nil {
		return Config{}, r.err()
	}
	raw := r.readFile(value{origin{line: root.Line}, root})
	l.readFlags(r, &raw)
	if len(raw.entries) == 0 && len(r.problems) == 0 {
		r.addf(origin{}, "no interface given: name one or more with --interface, or under interfaces in the file")
	}
	c := (&resolver{reader: r, raw: raw, defaults: l.defaults(), noted: map[Problem]bool{}}).resolve()
	if err := r.err(); err != nil {
		return Config{}, err
	}
	return c, nil
}

func (l *Loader) defaults() draft {
	c := Default()
	c.Socket = l.DefaultSocket
	return newDraft(c)
}

// setting is a value that was given for a key.
type setting struct {
	origin
	apply func(*draft)
	// faulty marks a value that was refused. It is neither applied nor compared
	// with other keys, so that one mistake gives one message.
	faulty bool
}

// layer holds settings by the path of their key.
type layer map[string]setting

// stack merges layers. A later layer overrides an earlier one.
func stack(layers ...layer) layer {
	merged := layer{}
	for _, l := range layers {
		maps.Copy(merged, l)
	}
	return merged
}

// entry is an item of interfaces or upstreams, or the flag that stands for one.
type entry struct {
	origin
	pattern  selector.Pattern
	settings layer
	upstream bool
	streams  policy.Rule // those that an upstream carries
}

// rawConfig holds what the user gave. Each value has been checked by itself, but
// not yet against the others.
type rawConfig struct {
	common, flags layer
	entries       []entry
}

// sections holds the keys at the top of a file.
var sections = slices.Concat([]string{sectionInterfaces, sectionUpstreams, sectionDefaults}, agentSections)

func (r *reader) readFile(root value) rawConfig {
	raw := rawConfig{common: layer{}}
	fields := r.fields(root, "the file", sections...)
	for _, section := range append([]string{sectionDefaults}, agentSections...) {
		list := keysOf(section)
		maps.Copy(raw.common, r.readSettings(list, r.fields(r.spellOutSection(section, fields[section]), section, namesOf(list)...)))
	}
	for _, section := range []string{sectionInterfaces, sectionUpstreams} {
		if v, given := fields[section]; given && !isNull(v.node) {
			for _, item := range r.entries(v, entryKeys(section)) {
				raw.add(r, r.readEntry(section, item))
			}
		}
	}
	raw.common = stack(r.strays, raw.common)
	return raw
}

func (r *reader) readSettings(list []*key, fields map[string]value) layer {
	settings := layer{}
	for _, k := range list {
		if v, given := fields[k.name]; given {
			settings[k.path()] = r.readSetting(k, v)
		}
	}
	return settings
}

func (r *reader) readSetting(k *key, v value) setting {
	before := r.faults
	apply := k.read(r, v)
	return setting{v.origin, apply, r.faults > before}
}

// entryKeys returns the keys that an item of interfaces or upstreams may have.
func entryKeys(section string) []string {
	names := append([]string{keyName}, namesOf(keysOf(section))...)
	if section == sectionUpstreams {
		names = append(names, keyGroups, keySources)
	}
	return names
}

func (r *reader) readEntry(section string, item value) entry {
	e := entry{origin: item.origin, upstream: section == sectionUpstreams}
	fields := map[string]value{keyName: item} // a name may stand alone
	if len(item.node.Content) > 0 {
		fields, _ = r.itemFields(item, 1, entryKeys(section)...)
		e.settings, e.streams = r.readSettings(keysOf(section), fields), r.streams(fields, true)
	}
	if name, given := fields[keyName]; given {
		e.pattern = interfacePattern.read(r, name)
		if e.upstream && e.pattern.IsGlob() {
			r.addf(name.origin, "%s is %s, a glob, but an upstream needs a name", name.key, e.pattern)
		}
	}
	return e
}

// add takes an entry, unless it has no valid name or the name is taken. A flag
// may repeat an entry of the file, which then keeps its settings.
func (raw *rawConfig) add(r *reader, e entry) {
	n := slices.IndexFunc(raw.entries, func(other entry) bool { return other.pattern == e.pattern })
	if n < 0 {
		if e.pattern != "" {
			raw.entries = append(raw.entries, e)
		}
		return
	}
	switch first := &raw.entries[n]; {
	case first.upstream != e.upstream:
		r.addf(e.origin, "%s is given both as an upstream and as an interface", e.pattern)
	case !e.isFlag():
		r.addf(e.origin, "%s is given twice in %s: first on line %d", e.pattern, e.key, first.line)
	case e.upstream && first.isFlag():
		r.addf(e.origin, "--upstream %s is given twice: list all its prefixes in one", e.pattern)
	case len(e.streams.Groups)+len(e.streams.Sources) > 0:
		first.origin, first.streams = e.origin, e.streams
	}
}

func (e *entry) asUpstream() proxy.Upstream {
	return proxy.Upstream{Name: string(e.pattern), Groups: e.streams.Groups, Sources: e.streams.Sources}
}
