package main

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/report"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
)

type runFlags struct {
	selection
	deviceFlags
	timers, format, captures string
	tolerance                time.Duration
	parallel                 int
	rfc9777                  bool
}

func newRunCommand() *cobra.Command {
	var f runFlags
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Run the cases against a device",
		Long: `Run the cases against a device. Progress goes to standard error.

The exit status is 0 if all passed, 1 if one failed, 2 if one could not be run,
and 3 if none of these but one could not be observed.`,
		Example: `  mld-conformance run
  mld-conformance run --device bridge --cases '^V2R' --format json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	f.deviceFlags.addTo(cmd)
	f.selection.addTo(cmd)
	flags := cmd.Flags()
	flags.StringVar(&f.timers, "timers", "scaled", "`set` of timers: scaled, or the RFCs' default")
	flags.DurationVar(&f.tolerance, "tolerance", tester.ScaledTimers().Tolerance, "how far off a time may be")
	flags.BoolVar(&f.rfc9777, "rfc9777", false, "expect RFC 9777's longer listening interval of an MLDv2 router")
	flags.IntVar(&f.parallel, "parallel", 0, "cases at once (default: as suits the device)")
	flags.StringVar(&f.format, "format", "table", "`format`: table, json or junit")
	flags.StringVar(&f.captures, "captures", "mld-conformance-captures", "`directory` for a pcap file of each failure")
	return cmd
}

func (f *runFlags) run(cmd *cobra.Command) error {
	timers, known := map[string]tester.Timers{"scaled": tester.ScaledTimers(), "default": tester.DefaultTimers()}[f.timers]
	write := report.Formats[f.format]
	switch {
	case !known:
		return fmt.Errorf("--timers is %q, but must be scaled or default", f.timers)
	case write == nil:
		return fmt.Errorf("--format is %q, but must be table, json or junit", f.format)
	case f.tolerance <= 0 || f.tolerance >= timers.LastListenerInterval:
		return fmt.Errorf("--tolerance must be above 0 and under the last-listener interval, %v", timers.LastListenerInterval)
	case f.parallel < 0:
		return errors.New("--parallel must not be negative")
	}
	timers.Tolerance, timers.RFC9777 = f.tolerance, f.rfc9777
	selected, err := f.cases()
	if err != nil {
		return err
	}
	device, parallel, err := f.open(cmd.Context(), f.parallel)
	if err != nil {
		return err
	}
	results := tester.Run(cmd.Context(), device, selected, tester.Options{
		Timers: timers, Parallel: parallel, CaptureDir: f.captures,
		Progress: func(result tester.Result, done, total int) {
			cmd.PrintErrf("[%d/%d] %s: %s\n", done, total, result.Case.ID(), result.Verdict)
		},
	})
	if len(results) == 0 {
		return fmt.Errorf("no selected case is for a %v", device.Roles())
	}
	run := report.Run{Device: device.Describe(), Timers: timers, Results: results}
	return cmp.Or(write(run, cmd.OutOrStdout()), outcome(run))
}

func outcome(run report.Run) error {
	for _, exit := range []struct {
		verdict tester.Verdict
		status  int
		words   string
	}{
		{tester.Fail, exitFailed, "failed"},
		{tester.Error, exitTrouble, "could not be run"},
		{tester.NotObserved, exitUnobserved, "could not be observed in full"},
	} {
		if count := run.Count(exit.verdict); count > 0 {
			return exitError{exit.status, fmt.Errorf("%d of %d cases %s", count, len(run.Results), exit.words)}
		}
	}
	return nil
}
