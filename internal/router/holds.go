package router

import (
	"net/netip"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld"
)

// A listener that answers every query in time must never time out. That could
// happen whenever the timers or the querier change, or the agent has not run for a
// while, since a group's timer was set for queries that then come later. This file
// holds the timeouts back until everybody has been asked.

// answeredBy returns when hosts have answered a query that gives them some time. Linux's
// timers run up to an eighth late, and a held listener has no second query to rely on.
func answeredBy(asked deadline.Time, delay time.Duration) deadline.Time {
	return asked.Add(delay + delay/4)
}

// followElection tells the table of the election's outcome. general is the General
// Query that some router has just sent, or nil.
func (r *Router) followElection(now deadline.Time, general *mld.Message) {
	asked := general != nil
	timers, isQuerier := r.election.Timers(), r.election.IsQuerier()
	interval, held := timers.ListeningInterval(), r.table.TimeoutsHeld()
	switch {
	case isQuerier && !r.wasQuerier && asked:
		held = answeredBy(now, general.MaxResponseDelay)
	case isQuerier:
	case interval > r.listeningInterval && r.election.Querier().IsValid():
		// Its query is not counted on, since a stray may have reached only this router.
		held = now.Add(interval)
	case interval < r.listeningInterval:
		held = min(held, now.Add(interval))
	}
	held = r.followGeneralQueries(now, asked, held)
	r.table.HoldTimeouts(max(held, r.awaitSlowAnswers(now, general)))
	r.table.SetRole(isQuerier, timers)
	// Timers set from a stray query's huge intervals would keep traffic flowing for days, so
	// they are cut back. But without a querier, the one that was given up may only be slow.
	usual := max(interval, r.config.Timers.ListeningInterval(), mld.DefaultTimers().ListeningInterval())
	if r.listeningInterval > usual && r.election.Querier().IsValid() {
		r.shortenTimers(usual)
	}
	r.wasQuerier, r.listeningInterval = isQuerier, interval
}

// hurryTakeover shortens the delay of a new querier's first query, if a group may
// time out before it ends. The RFC's timers leave only half a response interval
// between the old querier's timeout and that of its listeners.
func (r *Router) hurryTakeover(now deadline.Time, query *mld.Message) {
	if !r.wasQuerier && r.table.Next() < answeredBy(now, query.MaxResponseDelay) {
		query.MaxResponseDelay = max(query.MaxResponseDelay*2/5, time.Millisecond) // answeredBy makes that a half
	}
}

// followGeneralQueries extends the hold while another querier sends only specific
// queries. Those keep it elected, but do not ask listeners to refresh their groups.
func (r *Router) followGeneralQueries(now deadline.Time, asked bool, held deadline.Time) deadline.Time {
	timers := r.election.Timers()
	if asked {
		r.lastGeneralQuery = now
	}
	due, wasUnasked := r.lastGeneralQuery.Add(timers.OtherQuerierTimeout()), r.unasked
	r.generalQueryDue, r.unasked = deadline.Never, false
	switch {
	case r.election.IsQuerier() || !r.election.Address().IsValid():
	case now < due:
		if r.generalQueryDue = due; wasUnasked && asked {
			held = answeredBy(now, timers.QueryResponseInterval)
		}
	default:
		r.unasked = true
		held = max(held, answeredBy(r.election.NextOwnQuery(), timers.QueryResponseInterval))
	}
	return held
}

// shortenTimers starts one sweep at most, however often queries change the timers.
func (r *Router) shortenTimers(longest time.Duration) {
	r.longestTimer = longest
	if r.shortening != nil && !r.shortening.done {
		r.shortenAgain = true
		return
	}
	r.shortening = &Sweep{
		visit: func(now deadline.Time, table *membership.Table, group netip.Addr) {
			table.ShortenTimers(group, now.Add(r.longestTimer))
		},
		finish: func(deadline.Time) {
			if r.shortenAgain {
				r.shortenAgain = false
				r.shortenTimers(max(r.longestTimer, r.listeningInterval))
			}
		},
	}
	r.sweeps = append(r.sweeps, r.shortening)
}

func (r *Router) holdTimeouts(until deadline.Time) {
	r.table.HoldTimeouts(max(r.table.TimeoutsHeld(), until))
}

// prolongHold is for a General Query out of turn. A Linux host picks a new delay at each
// query, which may put its answer past the hold that was meant for the one before.
func (r *Router) prolongHold(now deadline.Time, delay time.Duration) {
	if now < r.table.TimeoutsHeld() {
		r.holdTimeouts(answeredBy(now, delay))
	}
}

// awaitSlowAnswers returns the hold for a General Query that gives listeners longer
// than ours would. Our own next query will shorten their delay.
func (r *Router) awaitSlowAnswers(now deadline.Time, general *mld.Message) deadline.Time {
	usual := r.config.Timers.QueryResponseInterval
	if general != nil {
		if r.slowAnswersDue = 0; general.MaxResponseDelay > usual {
			r.slowAnswersDue = answeredBy(now, general.MaxResponseDelay)
		}
	}
	return min(r.slowAnswersDue, answeredBy(r.election.NextOwnQuery(), usual))
}

// Resume is called when the agent has not run for a while. What has arrived meanwhile
// must be read before anything expires, and a query that is late needs its answers.
func (r *Router) Resume(now deadline.Time, pause time.Duration) {
	timers := r.election.Timers()
	read := now.Add(min(pause, timers.LastListenerQueryInterval))
	r.table.HoldChecks(read)
	r.holdTimeouts(read)
	// After a long pause the socket may have overflowed, so a non-querier asks too.
	if r.election.Next() <= now || pause > timers.QueryInterval {
		r.resumed = true
		r.holdTimeouts(answeredBy(now, timers.QueryResponseInterval))
	}
}

// askAfterPause sends the query that Resume has held the timeouts for, unless the election just has.
func (r *Router) askAfterPause(now deadline.Time, asked bool) {
	if r.resumed {
		r.resumed = false
		r.holdTimeouts(answeredBy(now, r.ask(now, asked)))
	}
}
