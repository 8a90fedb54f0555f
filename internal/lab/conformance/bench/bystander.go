package bench

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/load"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

// The links of a trial.
const (
	bystanderLink = iota
	upstreamLink  // idle unless the agent is a proxy
	firstBusyLink
)

// A setting describes the agent of a trial. Its limits are the default ones.
type setting struct {
	busyLinks int
	proxy     bool
	defaults  string // keys for the section of that name
}

func (s setting) config() string {
	// A subscription that starts over withdraws nothing from a link that is learning, so that must end soon.
	const bystanderKeys = "immediate-leave: true, startup-query-count: 1, query-max-response-time: 10ms"
	text := fmt.Sprintf("defaults: {%s}\ninterfaces:\n  - {name: %s, %s}\n", s.defaults, linkName(bystanderLink), bystanderKeys)
	for n := range s.busyLinks {
		text += fmt.Sprintf("  - name: %s\n", linkName(firstBusyLink+n))
	}
	if !s.proxy {
		return text + fmt.Sprintf("  - name: %s\n", linkName(upstreamLink))
	}
	return text + fmt.Sprintf("upstreams: [{name: %s}]\n", linkName(upstreamLink))
}

// A trial puts an agent to hard work, while a bystander on a link of its own joins and leaves a group.
type trial struct {
	*lab
	setting
	bystander *load.Socket
	toggles   [][]byte      // the bystander's join and leave
	outcomes  chan struct{} // one for each event that they cause
}

const metricsAddress = "127.0.0.1:9740"

func (s setting) work(name string, perform func(*trial)) Work {
	return Work{"worst/" + name, false, alone, func(r *run) {
		t := &trial{lab: r.newLab(firstBusyLink + s.busyLinks), setting: s, outcomes: make(chan struct{}, 1)}
		t.startWithinDefaults(s.config(), "--forwarding=off", "--metrics-listen="+metricsAddress)
		t.watchBystander()
		perform(t)
		r.recordSize("peak memory", t.peakResident())
	}}
}

// watchBystander follows the bystander's link. A subscription starts over by itself if the other
// links' changes overrun it, and the time that this takes counts as waiting.
func (t *trial) watchBystander() {
	t.bystander = t.newSender(t.hosts)
	t.toggles = slices.Concat(must(probeListeners(1).Reports())(t.run), must(probeListeners(1).Leaves())(t.run))
	c, options := t.connect(), client.WatchOptions{Interfaces: []string{linkName(bystanderLink)}}
	t.tasks.Go(func() {
		t.check(c.Subscribe(t.ctx, options, func(update client.Update) error {
			for _, event := range update.Events {
				if event.Kind == client.InterfaceChanged {
					continue
				}
				select {
				case t.outcomes <- struct{}{}:
				default:
					return fmt.Errorf("the bystander has not caused the event %v", event)
				}
			}
			return nil
		}))
	})
	t.toggle()
}

// toggle has the bystander join and leave, and returns the longer wait for an event.
//
// It also returns how much of a wait the agent can have spent working, which is the CPU time of all
// its threads meanwhile. Where that is far less, the agent was waiting for a processor or the kernel.
func (t *trial) toggle() (wait, working time.Duration) {
	const gap, patience = 2 * time.Millisecond, time.Minute
	for _, packet := range t.toggles {
		start, before := time.Now(), t.cpu()
		t.check(t.bystander.Send(t.far[bystanderLink].Index, packet))
		select {
		case <-t.outcomes:
		case <-time.After(patience):
			t.require(false, "the bystander's report has had no effect in %v", patience)
		case <-t.ctx.Done():
			t.check(nil)
		}
		used, waited := t.cpu()-before, time.Since(start)
		wait, working = max(wait, waited), max(working, min(used, waited))
		t.sleep(gap)
	}
	return wait, working
}

// measure records the bystander's longest wait during a phase and its aftermath.
func (t *trial) measure(phase string, work func()) {
	const aftermath = 300 * time.Millisecond
	ctx, finish := context.WithCancel(t.ctx)
	defer finish()
	t.tasks.Go(func() {
		defer finish()
		work()
		t.sleep(aftermath)
	})
	var longest, longestWorking time.Duration
	for ctx.Err() == nil {
		wait, working := t.toggle()
		longest, longestWorking = max(longest, wait), max(longestWorking, working)
	}
	t.check(nil)
	t.recordTime(phase+": longest wait", longest)
	t.recordTime(phase+": longest on a processor", longestWorking)
}

// feed sends packets on a link as fast as the agent reads them, in bursts that fit its socket.
func (t *trial) feed(link int, packets [][]byte) {
	const burstBytes, overhead = 1 << 20, 800
	if len(packets) == 0 {
		return
	}
	for burst := range slices.Chunk(packets, burstBytes/(len(packets[0])+overhead)) {
		t.check(t.sender.Send(t.far[link].Index, burst...))
		for t.hasUnread(link) {
			t.sleep(2 * time.Millisecond)
		}
	}
}

// feedAll feeds each busy link in turn.
func (t *trial) feedAll(packets [][]byte) {
	for n := range t.busyLinks {
		t.feed(firstBusyLink+n, packets)
	}
}

// hasUnread reports whether packets wait in the agent's socket for a link.
func (t *trial) hasUnread(link int) bool {
	const interfaceColumn, queuedColumn = 4, 6
	index := fmt.Sprint(t.near[link].Index)
	for line := range strings.Lines(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/net/packet", t.pid)))(t.run))) {
		if row := strings.Fields(line); row[interfaceColumn] == index && row[queuedColumn] != "0" {
			return true
		}
	}
	return false
}

// send feeds messages to a link.
func (t *trial) send(link int, messages ...wire.Message) { t.feed(link, t.encode(messages...)) }

func (t *trial) encode(messages ...wire.Message) (packets [][]byte) {
	for _, message := range messages {
		packets = append(packets, must(message.Bytes())(t.run))
	}
	return packets
}

// awaitEmpty waits until the agent holds no group but the bystander's.
func (t *trial) awaitEmpty() {
	t.await("the groups to go", func() bool {
		groups := t.groups()
		return groups == 0 || groups == 1
	})
}
