package main

import (
	"errors"
	"math"
	"time"

	"github.com/spf13/cobra"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/load"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
)

// maxEntries bounds the packets that are built in memory.
const maxEntries = 10_000_000

type loadFlags struct {
	load.Listeners
	link   string
	rate   float64
	rounds int
	leave  bool
}

func newLoadCommand() *cobra.Command {
	var f loadFlags
	cmd := &cobra.Command{
		Use:     "load --link0 INTERFACE",
		Short:   "Send a bounded number of reports on an interface",
		Example: "  mld-conformance load --link0 test0 --groups 10000 --records 64",
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	flags := cmd.Flags()
	flags.StringVar(&f.link, "link0", "", "`interface` to send on")
	flags.IntVar(&f.Groups, "groups", 1000, "groups to report, from ff1e::8000:0 or with sources ff3e::8000:0")
	flags.IntVar(&f.Sources, "sources", 0, "sources for each group (default: any)")
	flags.IntVar(&f.PerReport, "records", 0, "records in a report (default: as many as fit)")
	flags.IntVar(&f.Hosts, "hosts", 1, "hosts that take turns to send")
	flags.BoolVar(&f.V1, "v1", false, "send MLDv1")
	flags.BoolVar(&f.leave, "leave", false, "leave the groups")
	flags.Float64Var(&f.rate, "rate", 1000, "reports a second")
	flags.IntVar(&f.rounds, "rounds", 1, "times that each report is sent")
	return cmd
}

func (f *loadFlags) check() error {
	switch {
	case f.link == "":
		return errors.New("name the interface to send on with --link0")
	case min(f.Groups, f.Hosts, f.rounds) < 1 || math.IsNaN(f.rate) || f.rate < 1:
		return errors.New("--groups, --hosts, --rounds and --rate must be at least 1")
	case f.PerReport < 0 || f.Sources < 0 || f.Sources > 65535:
		return errors.New("--records must not be negative, and --sources must be from 0 to 65535")
	case f.Groups > maxEntries/max(f.Sources, 1) || f.rounds > maxEntries:
		return errors.New("--groups times --sources, and --rounds, must each be at most 10,000,000")
	case f.V1 && f.Sources > 0:
		return errors.New("MLDv1 cannot name sources")
	}
	return nil
}

func (f *loadFlags) run(cmd *cobra.Command) error {
	if err := f.check(); err != nil {
		return err
	}
	build := f.Reports
	if f.leave {
		build = f.Leaves
	}
	packets, err := build()
	if err != nil {
		return err
	}
	ns, err := netlab.Current()
	if err != nil {
		return err
	}
	defer ns.Close()
	link, err := ns.Interface(f.link)
	if err != nil {
		return err
	}
	sender, err := load.NewSender(ns)
	if err != nil {
		return err
	}
	defer sender.Close()
	start := time.Now()
	if err := sender.Pace(cmd.Context(), link.Index, packets, f.rounds*len(packets), min(f.rate, math.MaxInt32)); err != nil {
		return err
	}
	cmd.Printf("sent %d reports in %v\n", f.rounds*len(packets), time.Since(start).Round(time.Millisecond))
	return nil
}
