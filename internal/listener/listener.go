// Package listener is the host side of MLDv1 (RFC 2710 §5) and MLDv2
// (RFC 3810 §3, §4, §6 and §8.2) on one interface. It is a pure state machine.
package listener

import (
	"cmp"
	"math/rand/v2"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
)

// Default Unsolicited Report Intervals (RFC 2710 §7.10, RFC 3810 §9.11).
const (
	unsolicitedIntervalV1 = 10 * time.Second
	unsolicitedIntervalV2 = time.Second
)

// messagesPerAdvance bounds what one Advance sends.
const messagesPerAdvance = 32

// Config holds a listener's settings.
type Config struct {
	// Version V1 never speaks MLDv2. V2 uses MLDv1 while an MLDv1 querier is present.
	Version mld.Version
	// Timers gives the robustness, and how long an MLDv1 querier is remembered.
	Timers mld.Timers
	// UnsolicitedReportInterval is each version's default if zero.
	UnsolicitedReportInterval time.Duration
	// AlwaysSendDone turns off MLDv1's rule that only the last reporter sends Done.
	AlwaysSendDone bool
	// RepeatInterval, unless zero, is how long the listener waits for a General
	// Query before it reports every group unasked.
	RepeatInterval time.Duration

	// Listen refuses a new group past MaxGroups, and a list past MaxSources.
	// MaxSources also bounds the queried sources that a group records.
	MaxGroups, MaxSources int
}

// Listener is the listening state of one interface. It sends nothing until Start.
type Listener struct {
	config Config
	random *rand.Rand
	timers mld.Timers // with what the last query stated
	mtu    int

	started      bool
	closed       bool          // by CloseAll
	olderQuerier deadline.Time // the Older Version Querier Present timer; Never if stopped

	// groups keeps a group after its last socket has gone, until the leave has been reported.
	groups   index
	listened int // the groups that some socket listens to
	// reportable lines up the groups that are listened to and reportable. The
	// answer to a General Query takes them from the front to the back.
	reportable        line
	reportableSources int

	changes     deadline.Queue[*group] // when to send each State Change Report
	changesRest deadline.Time          // no more of those until then
	answers     deadline.Queue[*answer]
	general     generalAnswer
	lastAsked   deadline.Time // of the last General Query, or of whatever stood in for one

	answerEpoch    uint32 // counts the times that all answers were cancelled
	queriedSources int    // that the answers record
	droppedSources int    // that only a pending State Change Report still names

	sweep sweep
	work  int

	// While reports keep coming, their buffers are used again.
	records  []mld.Record
	messages []mld.Message
	outbox   []mld.Message // the part of messages that is yet to be sent
}

// New returns a listener without groups.
func New(config Config, random *rand.Rand) *Listener {
	return &Listener{
		config: config, random: random, timers: config.Timers,
		olderQuerier: deadline.Never, sweep: sweep{answerBy: deadline.Never},
	}
}

// Reconfigure changes the settings and keeps the groups, even past a lower limit.
func (l *Listener) Reconfigure(now deadline.Time, config Config) {
	if config == l.config {
		return
	}
	old := l.Version()
	l.config, l.timers = config, config.Timers
	if config.Version == mld.V1 {
		l.olderQuerier = deadline.Never
	}
	if l.started && l.Version() != old {
		l.Start(now)
	}
}

// SetMTU states the size at which reports are split.
func (l *Listener) SetMTU(mtu int) { l.mtu = mtu }

// Version returns the Host Compatibility Mode (RFC 3810 §8.2.1).
func (l *Listener) Version() mld.Version {
	if l.olderQuerier != deadline.Never {
		return mld.V1
	}
	return l.config.Version
}

// Start reports every group as if it had just been joined. Call it whenever
// the interface gains an address to report from.
func (l *Listener) Start(now deadline.Time) {
	l.expireOlderQuerier(now)
	l.cancelTimers()
	l.started, l.lastAsked = true, now
	l.sweep.announce = true
	l.advanceSweep(now)
}

// Stop silences the listener. It keeps its sockets' filters.
func (l *Listener) Stop() {
	l.cancelTimers()
	l.started = false
	l.advanceSweep(0) // it sets no timer now
}

// Receive takes a message that has passed the receive checks.
func (l *Listener) Receive(now deadline.Time, message *mld.Message) {
	switch {
	case !l.started || l.closed:
	case message.Type == mld.ReportV1:
		l.hearReportV1(now, message.Group)
	case message.Type.IsQuery():
		l.hearQuery(now, message)
	}
}

func (l *Listener) hearQuery(now deadline.Time, query *mld.Message) {
	l.expireOlderQuerier(now)
	if query.Type == mld.QueryV2 {
		l.timers = l.config.Timers.Adopt(query)
	} else if !query.Group.IsValid() && l.config.Version == mld.V2 {
		// Only a General Query starts MLDv1 mode (RFC 9777 §8.2.1).
		if l.Version() == mld.V2 {
			l.cancelTimers()
		}
		l.olderQuerier = now.Add(l.olderQuerierTimeout())
	}
	l.scheduleAnswers(now, query)
}

// olderQuerierTimeout is that of RFC 3810 §9.12, with a bound. Its timers come from an MLDv2
// query, which says nothing about the MLDv1 querier, and a stray one can state 61 hours.
func (l *Listener) olderQuerierTimeout() time.Duration {
	return min(l.timers.ListeningInterval(), max(l.config.Timers.ListeningInterval(), mld.DefaultTimers().ListeningInterval()))
}

func (l *Listener) scheduleAnswers(now deadline.Time, query *mld.Message) {
	if !query.Group.IsValid() {
		l.lastAsked = now
	}
	if l.Version() == mld.V1 {
		l.hearQueryV1(now, query)
	} else {
		l.hearQueryV2(now, query)
	}
}

// expireOlderQuerier returns to MLDv2 if the MLDv1 querier has gone.
func (l *Listener) expireOlderQuerier(now deadline.Time) {
	if l.olderQuerier > now {
		return
	}
	l.olderQuerier = deadline.Never
	l.cancelAnswers()
}

// Next returns when Advance has work to do.
func (l *Listener) Next() deadline.Time {
	return min(l.NextChange(), l.answers.Next(), l.general.nextPart(), l.olderQuerier, l.nextRepeat())
}

// nextRepeat returns when every group is to be reported, unless a query asks first.
func (l *Listener) nextRepeat() deadline.Time {
	if !l.started || l.closed || l.config.RepeatInterval == 0 {
		return deadline.Never
	}
	return l.lastAsked.Add(l.config.RepeatInterval)
}

// NextChange returns when a join or leave is next reported, or Never once all have been.
func (l *Listener) NextChange() deadline.Time {
	if l.sweep.isRunning() || len(l.outbox) > 0 {
		return deadline.AtOnce
	}
	return l.nextInLine()
}

func (l *Listener) nextInLine() deadline.Time { return max(l.changes.Next(), l.changesRest) }

// TakeWork returns the work that was done since the last call.
func (l *Listener) TakeWork() (work int) {
	work, l.work = l.work, 0
	return work
}

// Advance returns the messages to send now, which hold until it is called again.
// If they are many it stops early, and Next tells when to go on.
func (l *Listener) Advance(now deadline.Time) []mld.Message {
	l.expireOlderQuerier(now)
	if l.nextRepeat() <= now {
		l.scheduleAnswers(now, &mld.Message{MaxResponseDelay: l.config.RepeatInterval / 10})
	}
	l.advanceSweep(now)
	if len(l.outbox) == 0 {
		l.fillOutbox(now)
	}
	due := l.outbox[:min(len(l.outbox), messagesPerAdvance)]
	if l.outbox = l.outbox[len(due):]; len(l.outbox) == 0 {
		l.outbox = nil
	}
	if l.changes.Len() == 0 && l.general.owed == 0 {
		l.records, l.messages = nil, nil
	}
	return due
}

func (l *Listener) fillOutbox(now deadline.Time) {
	clear(l.records)
	clear(l.messages)
	l.records, l.messages = l.records[:0], l.messages[:0]
	if l.Version() == mld.V1 {
		l.addChangesV1(now)
		l.addAnswersV1(now)
	} else {
		l.addChangesV2(now)
		changes := len(l.records)
		l.addGeneralAnswer(now)
		l.addSpecificAnswers(now)
		l.pack(l.records[:changes])
		l.pack(l.records[changes:])
	}
	l.outbox = l.messages
}

// pack makes reports of records. They share its list, since copies would leave more garbage than the groups are large.
func (l *Listener) pack(records []mld.Record) {
	for len(records) > 0 {
		fit := 0
		for room := mld.ReportRoom(l.mtu); fit < len(records); fit++ {
			if room -= mld.RecordSize(len(records[fit].Sources)); room < 0 {
				break
			}
		}
		if fit > 0 {
			l.messages = append(l.messages, mld.Message{Type: mld.ReportV2, Records: records[:fit:fit]})
		} else {
			l.messages = mld.AppendReports(l.messages, records[:1], l.mtu) // it splits or cuts the record
		}
		records = records[max(fit, 1):]
	}
}

// delay returns a random duration in [0, limit).
func (l *Listener) delay(limit time.Duration) time.Duration {
	if limit <= 0 {
		return 0
	}
	return time.Duration(l.random.Int64N(int64(limit)))
}

// answerDelay leaves out the last tenth of what a query allows. A querier may prune as soon as that
// time is up, as a Linux bridge does after its one query for a source, and a timer can fire late.
func (l *Listener) answerDelay(limit time.Duration) time.Duration {
	latest := limit - limit/10
	if delay := l.delay(limit); delay < latest {
		return delay
	}
	return l.delay(latest)
}

// repeatDelay is never zero, so that a repeat is a packet of its own.
func (l *Listener) repeatDelay(defaultInterval time.Duration) time.Duration {
	return 1 + l.delay(cmp.Or(l.config.UnsolicitedReportInterval, defaultInterval)-1)
}
