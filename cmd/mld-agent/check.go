package main

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/mld-agent/mld-agent/internal/config"
)

func newCheckCommand() *cobra.Command {
	var (
		asYAML, asJSON bool
		path           string
	)
	cmd := &cobra.Command{
		Use:   "check FILE",
		Short: "Check a configuration file",
		Long: `Report every error in a configuration file, with its line. The exit status is 1
if there is one. It takes the flags of run, and needs no privileges.`,
		Example: `  mld-agent check /etc/mld-agent/mld-agent.yaml
  mld-agent check --print mld-agent.yaml --query-interval 60s`,
		Args: cobra.MaximumNArgs(1),
	}
	cmd.Flags().StringVarP(&path, "config", "c", "", "the `file` to check, as run takes it")
	cmd.Flags().BoolVar(&asYAML, "print", false, "print the settings that result, as YAML")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the errors, or the settings that result, as JSON")
	loader := addConfigFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 1 {
			if cmd.Flags().Changed("config") {
				return usageError("give FILE or --config, not both")
			}
			path = args[0] // It also wins over the variable.
		} else if path == "" {
			return usageError("no file given: check accepts 1 argument, or --config FILE")
		}
		out := cmd.OutOrStdout()
		c, err := loader.Load(path)
		invalid, isInvalid := errors.AsType[*config.InvalidError](err)
		switch {
		case isInvalid:
			return reportProblems(cmd, path, invalid.Problems, asJSON)
		case err != nil:
			return err
		case asJSON:
			return json.NewEncoder(out).Encode(checkResult{Valid: true, Errors: []config.Problem{}, Config: c.Resolved()})
		case asYAML:
			file, err := c.YAML()
			if err == nil {
				_, err = out.Write(file)
			}
			return err
		default:
			_, err = fmt.Fprintf(out, "%s is valid\n", path)
			return err
		}
	}
	return cmd
}

type checkResult struct {
	Valid  bool             `json:"valid"`
	Errors []config.Problem `json:"errors"`
	Config any              `json:"config,omitempty"`
}

func reportProblems(cmd *cobra.Command, path string, problems []config.Problem, asJSON bool) error {
	verdict := fmt.Errorf("%s is not valid", path)
	if asJSON {
		return errors.Join(verdict, json.NewEncoder(cmd.OutOrStdout()).Encode(checkResult{Errors: problems}))
	}
	for _, problem := range problems {
		cmd.PrintErrln(problem)
	}
	return verdict
}
