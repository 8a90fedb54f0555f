package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// process reads what a device's process costs.
type process struct {
	*run
	pid int
}

// cpu returns the time that all its threads have run, in the kernel too.
func (p process) cpu() time.Duration {
	const schedulerClock = 2 // as clock_getcpuclockid(3) makes it
	var t unix.Timespec
	p.check(unix.ClockGettime(int32(^p.pid<<3|schedulerClock), &t))
	return time.Duration(t.Nano())
}

// awaitIdle waits until the process has been all but idle for a period.
func (p process) awaitIdle(period time.Duration) {
	for before := -time.Hour; ; p.sleep(period) {
		now := p.cpu()
		if now-before < period/50 {
			return
		}
		before = now
	}
}

// cost returns the CPU time of some work and of its aftermath, such as garbage collection.
func (p process) cost(work func()) time.Duration {
	const period = 200 * time.Millisecond
	p.awaitIdle(period)
	before := p.cpu()
	work()
	p.awaitIdle(period)
	return p.cpu() - before
}

func (p process) resident() int     { return p.sumProcField("status", "VmRSS") << 10 }
func (p process) peakResident() int { return p.sumProcField("status", "VmHWM") << 10 }

// wakeups counts how often its threads have gone to sleep.
func (p process) wakeups() int { return p.sumProcField("task/*/status", "voluntary_ctxt_switches") }

// sumProcField sums a field over the process's files in /proc that match the pattern.
func (p process) sumProcField(pattern, field string) (sum int) {
	for _, path := range must(filepath.Glob(fmt.Sprintf("/proc/%d/%s", p.pid, pattern)))(p.run) {
		_, rest, _ := strings.Cut(string(must(os.ReadFile(path))(p.run)), "\n"+field+":")
		var value int
		must(fmt.Sscan(rest, &value))(p.run)
		sum += value
	}
	return sum
}
