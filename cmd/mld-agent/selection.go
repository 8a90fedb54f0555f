package main

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// selectors is a set of things that a command can select by.
type selectors uint8

const (
	byInterface selectors = 1 << iota
	byGroup
	bySource
	byHost
)

// selection is the part of the agent's state that a command line names, in flags or in arguments.
type selection struct {
	interfaces interfaceFilter
	groups     groupFilter
	sources    addressFilter
	hosts      addressFilter
	zones      []string
}

// addTo gives cmd the arguments and flags that fill in s, and the flags of its target.
func (s *selection) addTo(cmd *cobra.Command, by selectors, target *agentTarget) {
	cmd.Use += " [INTERFACE]"
	s.interfaces.addTo(cmd)
	addFlag := func(name, shorthand, usage string, set func(string) error) {
		cmd.Use += " [" + strings.ToUpper(name) + "]"
		cmd.Flags().FuncP(name, shorthand, usage, func(list string) error { return s.addAddresses(list, set) })
		cobra.CheckErr(cmd.RegisterFlagCompletionFunc(name, cobra.NoFileCompletions))
	}
	if by&byGroup != 0 {
		addFlag("group", "g", "only this group, or groups in this `prefix` (repeatable)", s.groups.Set)
	}
	if by&bySource != 0 {
		addFlag("source", "s", "only what concerns this source, or sources in this `prefix` (repeatable)", s.sources.Set)
	}
	if by&byHost != 0 {
		addFlag("host", "", "only the host with this link-local `address` (repeatable)", s.hosts.Set)
	}
	cmd.Args = func(_ *cobra.Command, args []string) error { return s.addArguments(args, by) }
	cmd.ValidArgsFunction = target.completeInterfaces
	target.addTo(cmd)
}

// addArguments tells the arguments apart by their form, so their order does not matter.
func (s *selection) addArguments(args []string, by selectors) error {
	for _, arg := range args {
		for _, word := range wordsOf(arg) {
			if err := s.addWord(word, by); err != nil {
				return err
			}
		}
	}
	return s.selectZone()
}

// wordsOf splits a list, or a stream as the history writes it: (S, G) or (*, G).
func wordsOf(arg string) []string {
	if !strings.HasPrefix(arg, "(") || !strings.HasSuffix(arg, ")") || !strings.Contains(arg, ":") {
		return selector.SplitList(arg)
	}
	words := strings.Fields(strings.ReplaceAll(arg[1:len(arg)-1], ",", " "))
	return slices.DeleteFunc(words, func(word string) bool { return word == "*" })
}

func (s *selection) addWord(word string, by selectors) error {
	text, _ := selector.CutZone(word)
	text, _, _ = strings.Cut(text, "/")
	address, _ := netip.ParseAddr(text)
	kind, noun, set := bySource, "source", s.sources.Set
	switch {
	case address.Is4():
		return fmt.Errorf("%q is IPv4, but MLD is for IPv6 only", word)
	case !strings.Contains(word, ":"): // Linux allows no colon in the name of an interface.
		return s.interfaces.Set(word)
	case address.IsMulticast(), strings.HasPrefix(strings.ToLower(word), "ff") && !address.IsValid():
		kind, noun, set = byGroup, "group", s.groups.Set
	case !address.IsValid():
		return fmt.Errorf("%q is not an IPv6 address or prefix", word)
	case address.IsLinkLocalUnicast() && by&byHost != 0:
		kind, set = byHost, s.hosts.Set
	}
	if by&kind == 0 {
		return fmt.Errorf("%q is a %s, and this command cannot select by %s", word, noun, noun)
	}
	return s.addAddresses(word, set)
}

func (s *selection) addAddresses(list string, set func(string) error) error {
	for _, word := range selector.SplitList(list) {
		text, zone := selector.CutZone(word)
		if err := set(text); err != nil {
			return err
		}
		if zone != "" {
			s.zones = append(s.zones, zone)
		}
	}
	return nil
}

// selectZone selects the interface that the addresses name as their zone. It refuses a second
// interface, because each address would apply there too, and clear would forget too much.
func (s *selection) selectZone() error {
	if len(s.zones) == 0 {
		return nil
	}
	zone := s.zones[0]
	for _, name := range slices.Concat(s.zones, s.interfaces) {
		if name != zone {
			return fmt.Errorf("the zone %%%s selects that interface alone, but %s is named too", zone, name)
		}
	}
	s.interfaces = nil
	return s.interfaces.Set(zone)
}

// selectsRoute applies the filters that ListRoutes lacks. An interface selects the routes that enter or leave by it.
func (s *selection) selectsRoute(route *mldv1.Route) bool {
	return s.sources.selects(route.GetSource()) &&
		(s.interfaces.selects(route.GetIncomingInterface(), route.GetWrongInterface()) || s.interfaces.selects(route.GetOutgoingInterfaces()...))
}
