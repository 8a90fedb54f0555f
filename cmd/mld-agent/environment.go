package main

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

const variablePrefix = "MLD_AGENT_"

// variablesOf maps environment variables to the flags of cmd that they may set. Client
// commands such as show take only the socket from the environment, because the agent's
// interfaces and TLS files would be wrong for them.
func variablesOf(cmd *cobra.Command) map[string]*pflag.Flag {
	prefix := map[string]string{
		"mld-agent run": variablePrefix, "mld-agent check": variablePrefix,
		"mld-agent frr": variablePrefix + "FRR_", "mld-agent frr status": variablePrefix + "FRR_",
	}[cmd.CommandPath()]
	variables := map[string]*pflag.Flag{}
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		switch {
		case flag.Name == "socket":
			variables[variablePrefix+"SOCKET"] = flag
		case prefix != "" && !slices.Contains([]string{"help", "json", "print"}, flag.Name):
			variables[prefix+strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))] = flag
		}
	})
	return variables
}

// applyEnvironment fills in the flags that the command line has left out, and returns the variables
// that it took. An empty variable counts as unset.
func applyEnvironment(cmd *cobra.Command, environ []string) (taken []string, err error) {
	variables := variablesOf(cmd)
	for _, entry := range environ {
		name, text, _ := strings.Cut(entry, "=")
		text = strings.TrimSpace(text)
		switch flag := variables[name]; {
		case flag == nil:
			warnOfMisspelling(cmd, name, variables)
		case !flag.Changed && text != "":
			taken = append(taken, name)
			if setErr := setFromVariable(flag, text); setErr != nil {
				err = errors.Join(err, fmt.Errorf("%s: %w", name, setErr))
			}
		}
	}
	if err != nil {
		return nil, badUsageError{err}
	}
	return taken, nil
}

func setFromVariable(flag *pflag.Flag, text string) (err error) {
	if flag.Name != "interface" && flag.Name != "upstream" {
		return flag.Value.Set(text)
	}
	if flag.Name == "interface" { // an upstream has commas of its own
		text = strings.ReplaceAll(text, ",", " ")
	}
	for word := range strings.FieldsSeq(text) {
		err = errors.Join(err, flag.Value.Set(word))
	}
	return err
}

// warnOfMisspelling only warns. An unknown variable cannot be an error, because
// Kubernetes adds variables with the same prefix for a Service named mld-agent.
func warnOfMisspelling(cmd *cobra.Command, name string, variables map[string]*pflag.Flag) {
	for _, known := range slices.Sorted(maps.Keys(variables)) {
		if levenshtein.ComputeDistance(name, known) <= 2 {
			cmd.PrintErrf("mld-agent: ignoring the variable %s; did you mean %s?\n", name, known)
			return
		}
	}
}
