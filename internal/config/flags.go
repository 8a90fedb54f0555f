package config

import (
	"fmt"

	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"

	"github.com/mld-agent/mld-agent/internal/proxy"
	"github.com/mld-agent/mld-agent/internal/router/policy"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// AddFlags defines the flags, which override the file. For shell completion it
// returns the choices of each flag that takes one of a fixed set of words.
func (l *Loader) AddFlags(flags *pflag.FlagSet) (choices map[string][]string) {
	flags.StringArrayVarP(&l.interfaces, "interface", "i", nil, "run on interfaces with this `name`, or that match this glob (repeatable, or with commas)")
	flags.StringArrayVar(&l.upstreams, "upstream", nil, "be a proxy with this upstream: `name`[,group=PREFIX][,source=PREFIX]; repeatable")
	l.flags, choices = map[*key]string{}, map[string][]string{}
	defaults := l.defaults()
	for _, k := range keys {
		if k.flag == "" {
			continue
		}
		help := k.help
		if k.choices != nil {
			choices[k.flag], help = k.choices, fmt.Sprintf("%s (%s)", help, k.allowed)
		}
		flag := flags.VarPF(flagValue{l, k, fmt.Sprint(k.show(&defaults))}, k.flag, "", help)
		if k.flagType == "bool" {
			flag.NoOptDefVal = "true"
		}
	}
	return choices
}

// flagValue keeps a flag's text, which is read along with the file.
type flagValue struct {
	loader   *Loader
	key      *key
	fallback string
}

func (f flagValue) Type() string     { return f.key.flagType }
func (f flagValue) IsBoolFlag() bool { return f.key.flagType == "bool" }

func (f flagValue) String() string {
	if text, given := f.loader.flags[f.key]; given {
		return text
	}
	return f.fallback
}

func (f flagValue) Set(text string) error {
	f.loader.flags[f.key] = text
	return nil
}

func (l *Loader) readFlags(r *reader, raw *rawConfig) {
	raw.flags = layer{}
	for _, k := range keys {
		if text, given := l.flags[k]; given {
			node := &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: text}
			raw.flags[k.path()] = r.readSetting(k, value{origin{key: "--" + k.flag}, node})
		}
	}
	for _, list := range l.interfaces {
		for _, text := range selector.SplitList(list) {
			at := origin{key: "--interface"}
			pattern, err := selector.ParsePattern(text)
			if err != nil {
				r.addf(at, "%s: %v", at.key, err)
			}
			raw.add(r, entry{origin: at, pattern: pattern})
		}
	}
	for _, text := range l.upstreams {
		at := origin{key: "--upstream"}
		u, err := proxy.ParseUpstream(text)
		if err != nil {
			r.addf(at, "%s: %v", at.key, err)
		}
		raw.add(r, entry{origin: at, pattern: selector.Pattern(u.Name), upstream: true, streams: policy.Rule{Groups: u.Groups, Sources: u.Sources}})
	}
}
