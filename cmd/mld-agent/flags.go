package main

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// addSocketFlag gives cmd the --socket flag.
func addSocketFlag(cmd *cobra.Command, socket *string) {
	cmd.Flags().StringVar(socket, "socket", client.DefaultSocket, "`path` of the agent's API socket")
}

func addDetailFlag(cmd *cobra.Command, detail *bool) {
	cmd.Flags().BoolVar(detail, "detail", false, "print every column, however wide the table becomes")
}

// interfaceFilter is the value of a repeatable --interface filter.
type interfaceFilter []string

func (f *interfaceFilter) addTo(cmd *cobra.Command) {
	cmd.Flags().VarP(f, "interface", "i", "only interfaces with this name, or that match this glob (repeatable, or with commas)")
}

func (f *interfaceFilter) Type() string   { return "name" }
func (f *interfaceFilter) String() string { return strings.Join(*f, ",") }

func (f *interfaceFilter) Set(list string) error {
	patterns, err := selector.ParseAll(selector.SplitList(list), selector.ParsePattern)
	for _, pattern := range patterns {
		*f = append(*f, string(pattern))
	}
	return err
}

// selects reports whether the filter is empty, or matches one of the names.
func (f *interfaceFilter) selects(names ...string) bool {
	return len(*f) == 0 || slices.ContainsFunc(*f, func(pattern string) bool {
		return slices.ContainsFunc(names, selector.Pattern(pattern).Matches)
	})
}

// groupFilter is the value of a repeatable --group filter.
type groupFilter []netip.Prefix

func (f *groupFilter) addTo(cmd *cobra.Command) {
	cmd.Flags().VarP(f, "group", "g", "only this group, or groups in this prefix (repeatable)")
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("group", cobra.NoFileCompletions))
}

func (f *groupFilter) Type() string   { return "prefix" }
func (f *groupFilter) String() string { return strings.Join(f.texts(), ",") }

func (f *groupFilter) Set(text string) error {
	prefixes, err := selector.ParseGroupPrefixes(text)
	*f = append(*f, prefixes...)
	return err
}

func (f *groupFilter) texts() []string {
	var texts []string
	for _, prefix := range *f {
		texts = append(texts, prefix.String())
	}
	return texts
}

// addressFilter holds unicast prefixes. The API has no such filter, so the command applies it.
type addressFilter selector.Prefixes

func (f *addressFilter) Set(text string) error {
	prefix, err := selector.ParseSourcePrefix(text)
	if err == nil {
		*f = append(*f, prefix)
	}
	return err
}

// selects reports whether the filter is empty, or holds the address.
func (f *addressFilter) selects(text string) bool {
	address, _ := netip.ParseAddr(text) // No prefix holds the zero address.
	return selector.Prefixes(*f).Selects(address)
}
