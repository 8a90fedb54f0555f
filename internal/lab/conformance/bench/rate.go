package bench

import (
	"sync/atomic"
	"time"

	"github.com/mld-agent/mld-agent/internal/lab/conformance/load"
)

func rateWorks() []Work {
	return []Work{
		{"rate/records=1", false, []string{agent, bridge, reader}, highestRate(1)},
		{"rate/records=64", false, []string{agent, bridge, reader}, highestRate(64)},
	}
}

// A sink is a device as the search for the highest rate sees it.
type sink struct {
	sender  *load.Socket
	ifindex int
	lost    func(sent int) int // of all packets so far
	verify  func()
}

func (r *run) newSink(listeners load.Listeners) sink {
	if r.device == bridge {
		// The bridge handles a report within the sender's system call. It therefore slows the
		// sender, and loses nothing.
		p := r.startPeer(2, false)
		return sink{p.sender, p.link0.Index, func(int) int { return 0 }, func() { p.requireHeld(listeners) }}
	}
	l := r.newLab(1)
	if r.device == reader {
		var read atomic.Int64
		r.listen(l.router, func(int, []byte) { read.Add(1) })
		return sink{l.sender, l.far[0].Index, func(sent int) int { return sent - int(read.Load()) }, func() {}}
	}
	l.start("", unrouted...)
	verify := func() { r.require(l.groups() == listeners.Groups, "it holds %d groups", l.groups()) }
	return sink{l.sender, l.far[0].Index, func(int) int { return l.drops() }, verify}
}

// highestRate starts flat out, and slows by a tenth until two seconds' worth of reports all arrive.
func highestRate(records int) func(*run) {
	return func(r *run) {
		listeners := load.Listeners{Groups: 6400, PerReport: records}
		reports := must(listeners.Reports())(r)
		s := r.newSink(listeners)
		sent, lost := 0, 0
		try := func(count int, rate float64) (reached float64, whole bool) {
			start, lostBefore := time.Now(), lost
			r.check(s.sender.Pace(r.ctx, s.ifindex, reports, count, rate))
			reached = float64(count) / time.Since(start).Seconds()
			r.sleep(300 * time.Millisecond)
			sent += count
			lost = s.lost(sent)
			return reached, lost == lostBefore
		}
		const flatOut = 1e9
		rate, _ := try(50_000, flatOut)
		rate, whole := try(int(2*rate), flatOut)
		r.record("the sender's limit", "1000/s", rate/1000)
		for !whole {
			rate, whole = try(int(2*rate), rate*0.9)
		}
		s.verify()
		r.record("reports without loss", "1000/s", rate/1000)
	}
}
