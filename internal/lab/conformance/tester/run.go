package tester

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

// Verdict is the outcome of a case.
type Verdict string

// The verdicts. Error means that the tester or the adapter failed, not the device's MLD.
const (
	Pass        Verdict = "pass"
	Fail        Verdict = "fail"
	NotObserved Verdict = "not observed"
	Error       Verdict = "error"
)

// Result is the outcome of a case, with its grounds.
type Result struct {
	Case           Case
	Verdict        Verdict
	Expected, Seen string // of a failure
	Note           string // why it was not observed, or the error
	Capture        string // the path of a failure's pcap file
	Duration       time.Duration
}

// Options configure a run.
type Options struct {
	Timers   Timers
	Parallel int
	// CaptureDir gets a pcap file for each failure.
	CaptureDir string
	// Progress, if set, is called as each case ends, one at a time.
	Progress func(result Result, done, total int)
}

// Run runs the cases for the device's roles side by side, and returns their results in order.
func Run(ctx context.Context, device Device, cases []Case, options Options) []Result {
	cases = slices.DeleteFunc(slices.Clone(cases), func(c Case) bool { return !slices.Contains(device.Roles(), c.Role) })
	results := make([]Result, len(cases))
	var (
		running errgroup.Group
		mu      sync.Mutex
		done    int
	)
	running.SetLimit(max(options.Parallel, 1))
	for n, c := range cases {
		running.Go(func() error {
			results[n] = runCase(ctx, device, c, options)
			mu.Lock()
			defer mu.Unlock()
			if done++; options.Progress != nil {
				options.Progress(results[n], done, len(cases))
			}
			return nil
		})
		// Devices that all start at once would be late with their first packets.
		if n < options.Parallel && ctx.Err() == nil {
			time.Sleep(2 * pollGap)
		}
	}
	_ = running.Wait() // a case has a result, never an error
	return results
}

func runCase(ctx context.Context, device Device, c Case, options Options) Result {
	result, start := Result{Case: c, Verdict: Pass}, time.Now()
	ctx, cancel := context.WithCancel(ctx)
	t := &T{Timers: options.Timers, ctx: ctx, result: &result}
	t.RFC9777 = t.RFC9777 && c.Role == Router && c.Version == 2
	t.repeats, t.stopRepeats = context.WithCancel(ctx)
	var trial sync.WaitGroup
	trial.Go(func() { // its own goroutine, which a verdict ends
		defer func() {
			if fault := recover(); fault != nil {
				result.Verdict, result.Note = Error, fmt.Sprint("the case broke on what the device did: ", fault)
			}
		}()
		t.setUp(device, c)
		c.Run(t)
		t.expectAlive(c)
		t.check(t.capture.failure())
	})
	trial.Wait()
	cancel()
	t.tearDown()

	if result.Verdict == Fail && options.CaptureDir != "" {
		path := filepath.Join(options.CaptureDir, c.ID()+".pcap")
		err := os.MkdirAll(options.CaptureDir, 0o755)
		if err == nil {
			err = t.capture.save(path)
		}
		if result.Capture = path; err != nil {
			result.Capture, result.Note = "", "no capture: "+err.Error()
		}
	}
	result.Duration = time.Since(start)
	return result
}

func (t *T) setUp(device Device, c Case) {
	t.check(t.ctx.Err())
	instance, err := device.Open(t.ctx, Setup{Role: c.Role, Version: c.Version, Timers: t.Timers, AlwaysDone: c.AlwaysDone})
	t.check(err)
	t.instance, t.Device = instance, instance.Address()
	link0, link1 := instance.Links()
	t.capture, err = startCapture(link0, t.Device)
	t.check(err)
	if link1 != nil {
		t.sourceTap, err = link1.Tap()
		t.check(err)
	}
	t.Began = time.Now()
	t.check(instance.Start(t.ctx))
	t.Ready = time.Now()
}

func (t *T) tearDown() {
	t.background.Wait()
	if t.capture != nil {
		t.capture.stop()
	}
	if t.sourceTap != nil {
		_ = t.sourceTap.Close()
	}
	if t.instance != nil {
		t.instance.Close()
	}
}
