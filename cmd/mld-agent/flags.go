package main

import (
	"net/netip"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// addSocketFlag gives cmd the --socket flag.
func addSocketFlag(cmd *cobra.Command, socket *string) {
	cmd.Flags().StringVar(socket, "socket", client.DefaultSocket, "`path` of the agent's API socket")
}

// interfaceFilter is the value of a repeatable --interface filter.
type interfaceFilter []string

func (f *interfaceFilter) addTo(cmd *cobra.Command) {
	cmd.Flags().VarP(f, "interface", "i", "only interfaces with this name, or that match this glob (repeatable)")
}

func (f *interfaceFilter) Type() string   { return "name" }
func (f *interfaceFilter) String() string { return strings.Join(*f, ",") }

func (f *interfaceFilter) Set(text string) error {
	if _, err := selector.ParsePattern(text); err != nil {
		return err
	}
	*f = append(*f, text)
	return nil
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
	prefix, err := selector.ParseGroupPrefix(text)
	if err != nil {
		return err
	}
	*f = append(*f, prefix)
	return nil
}

func (f *groupFilter) texts() []string {
	var texts []string
	for _, prefix := range *f {
		texts = append(texts, prefix.String())
	}
	return texts
}
