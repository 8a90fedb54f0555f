// Command mld-agent is the MLDv1 and MLDv2 control plane of a Linux router.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/mld-agent/mld-agent/internal/daemon"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

func main() {
	if len(os.Args) > 1 && os.Args[1] == "run" {
		daemon.PostponeHugePages()
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	// Restoring the default action lets a second signal end a stop that hangs.
	context.AfterFunc(ctx, stop)
	os.Exit(execute(ctx, os.Args[1:], os.Stdout, os.Stderr))
}

// buildCommands exist only under a build tag, for packaging.
var buildCommands []*cobra.Command

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "mld-agent",
		Short: "An MLDv1 and MLDv2 router for Linux",
		Long: `mld-agent learns which IPv6 multicast groups the hosts on each link listen to,
has the kernel forward those groups, and streams every change over gRPC.`,
		Example: `  mld-agent demo
  mld-agent run --interface wan0 --interface 'lan*'
  mld-agent show groups
  mld-agent watch --json`,
		Version:       buildVersion(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.AddCommand(
		newRunCommand(),
		newCheckCommand(),
		newShowCommand(),
		newExplainCommand(),
		newWatchCommand(),
		newTopCommand(),
		newReplayCommand(),
		newFRRCommand(),
		newJoinCommand(),
		newClearCommand(),
		newReloadCommand(),
		newHealthCommand(),
		newDemoCommand(),
		newVersionCommand(),
		newKeeperCommand(),
	)
	root.AddCommand(buildCommands...)
	return root
}

// execute runs one command line and returns its exit status.
func execute(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	root := newRootCommand()
	root.SetOut(stdout)
	root.SetErr(stderr)
	root.InitDefaultCompletionCmd(args...)
	root.SetArgs(spellOut(root, args))
	markUsageErrors(root)
	var variables []string
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) (err error) {
		variables, err = applyEnvironment(cmd, os.Environ())
		return err
	}

	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	_, _ = fmt.Fprintf(stderr, "mld-agent: %v\n", err)
	if errors.As(err, new(badUsageError)) {
		if len(variables) > 0 {
			_, _ = fmt.Fprintf(stderr, "Flags were also taken from %s.\n", strings.Join(variables, ", "))
		}
		_, _ = fmt.Fprintf(stderr, "Run '%s --help' for usage.\n", cmd.CommandPath())
		return exitUsage
	}
	return exitFailure
}
