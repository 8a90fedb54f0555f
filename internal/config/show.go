package config

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"go.yaml.in/yaml/v3"

	"github.com/mld-agent/mld-agent/internal/proxy"
	"github.com/mld-agent/mld-agent/internal/router/policy"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// Resolved returns the settings of a loaded Config, with every key of every
// entry spelt out. As YAML or JSON it is a file that gives the same settings.
func (c *Config) Resolved() any {
	interfaces, upstreams := []mapping{}, []mapping{}
	for _, o := range c.Overrides {
		d, name := newDraft(Config{Interface: o.Interface}), mapping{{keyName, string(o.Pattern)}}
		if !c.Upstreams.Has(string(o.Pattern)) {
			interfaces = append(interfaces, slices.Concat(name, d.section(sectionInterfaces)))
			continue
		}
		u := c.Upstreams[len(upstreams)]
		upstreams = append(upstreams, slices.Concat(name, showStreams(policy.Rule{Groups: u.Groups, Sources: u.Sources}), d.section(sectionUpstreams)))
	}
	d, file := newDraft(*c), mapping{{sectionInterfaces, interfaces}, {sectionUpstreams, upstreams}}
	for _, section := range agentSections {
		file = append(file, pair{section, d.section(section)})
	}
	return file
}

// YAML returns Resolved as a file.
func (c *Config) YAML() ([]byte, error) {
	var file bytes.Buffer
	encoder := yaml.NewEncoder(&file)
	encoder.SetIndent(2)
	err := errors.Join(encoder.Encode(c.Resolved()), encoder.Close())
	return file.Bytes(), err
}

// Only returns c with one entry for each of the named interfaces, and no other.
func (c *Config) Only(names []string) Config {
	only := *c
	only.Interfaces, only.Upstreams, only.Overrides = nil, nil, nil
	for _, name := range names {
		only.Overrides = append(only.Overrides, Override{selector.Pattern(name), c.For(name)})
		if n := slices.IndexFunc(c.Upstreams, func(u proxy.Upstream) bool { return u.Name == name }); n >= 0 {
			only.Upstreams = append(only.Upstreams, c.Upstreams[n])
		} else {
			only.Interfaces = append(only.Interfaces, selector.Pattern(name))
		}
	}
	return only
}

func (d *draft) section(name string) (shown mapping) {
	for _, k := range keysOf(name) {
		shown = append(shown, pair{k.name, k.show(d)})
	}
	return shown
}

// CheckReload names each key that differs in next, but cannot change while the agent runs.
func (c *Config) CheckReload(next Config) error {
	var errs []error
	before, after := newDraft(*c), newDraft(next)
	for _, k := range keys {
		if !slices.Contains(agentSections, k.section) || k.section == sectionLimits || k.path() == "log.level" {
			continue
		}
		if from, to := k.show(&before), k.show(&after); from != to {
			errs = append(errs, fmt.Errorf("%s cannot change from %#v to %#v while the agent runs: undo that, or restart it", k.path(), from, to))
		}
	}
	return errors.Join(errs...)
}

// mapping is a YAML mapping that keeps its order, or a JSON object.
type mapping []pair

type pair struct {
	key   string
	value any
}

func (m mapping) MarshalYAML() (any, error) {
	node := &yaml.Node{Kind: yaml.MappingNode}
	for _, p := range m {
		value := new(yaml.Node)
		if err := value.Encode(p.value); err != nil {
			return nil, err
		}
		if value.Kind == yaml.SequenceNode && len(value.Content) > 0 && value.Content[0].Kind == yaml.ScalarNode {
			value.Style = yaml.FlowStyle
		}
		node.Content = append(node.Content, &yaml.Node{Kind: yaml.ScalarNode, Value: p.key}, value)
	}
	return node, nil
}

func (m mapping) MarshalJSON() ([]byte, error) {
	object := map[string]any{}
	for _, p := range m {
		object[p.key] = p.value
	}
	return json.Marshal(object)
}
