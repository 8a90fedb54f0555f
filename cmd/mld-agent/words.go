package main

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// fillerWords mean nothing here, but other routers want them, as in "show ipv6 mld groups".
var fillerWords = []string{"ipv6", "mld"}

// spellOut rewrites a command line into the form that cobra reads: the full
// names of the command and its subcommands first, and then all the rest.
func spellOut(root *cobra.Command, args []string) []string {
	if last := len(args) - 1; last > 0 && strings.HasPrefix(args[0], cobra.ShellCompRequestCmd) {
		return slices.Concat(args[:1], spellOut(root, args[1:last]), args[last:]) // The last word is still being typed.
	}
	var names, flags []string
	for cmd := root; len(args) > 0 && cmd.HasSubCommands() && args[0] != "--"; {
		word, used := args[0], 1
		switch matches := subcommandsFor(cmd, word); {
		case strings.HasPrefix(word, "-"):
			if takesValue(cmd, word) {
				used = min(2, len(args))
			}
			flags = append(flags, args[:used]...)
		case cmd == root && word == "help":
			return append([]string{word}, spellOut(root, args[1:])...)
		case cmd != root && slices.Contains(fillerWords, word):
		case len(matches) == 1:
			cmd = matches[0]
			names = append(names, cmd.Name())
		default:
			return append(names, word) // The flags are left out, or the error would be about them.
		}
		args = args[used:]
	}
	return slices.Concat(names, flags, args)
}

// subcommandsFor returns the subcommands that word may stand for. A whole name
// or alias comes before the start of a name, and that before the start of an alias.
func subcommandsFor(cmd *cobra.Command, word string) []*cobra.Command {
	begins := func(name string) bool { return word != "" && strings.HasPrefix(name, word) }
	for _, fits := range []func(*cobra.Command) bool{
		func(sub *cobra.Command) bool { return sub.Name() == word || sub.HasAlias(word) },
		func(sub *cobra.Command) bool { return !sub.Hidden && begins(sub.Name()) },
		func(sub *cobra.Command) bool { return !sub.Hidden && slices.ContainsFunc(sub.Aliases, begins) },
	} {
		if matches := slices.DeleteFunc(slices.Clone(cmd.Commands()), func(sub *cobra.Command) bool { return !fits(sub) }); len(matches) > 0 {
			return matches
		}
	}
	return nil
}

// takesValue reports whether the next word is the value of this flag, for cmd or any command below it.
func takesValue(cmd *cobra.Command, word string) (takes bool) {
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		named := word == "--"+flag.Name || flag.Shorthand != "" && word == "-"+flag.Shorthand
		takes = takes || named && flag.NoOptDefVal == ""
	})
	return takes || slices.ContainsFunc(cmd.Commands(), func(sub *cobra.Command) bool { return takesValue(sub, word) })
}
