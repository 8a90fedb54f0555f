package replay

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/router"
)

// link observes one link, and turns what its router gives back into events.
type link struct {
	deadline.Position
	replay *replay
	name   string
	router *router.Router

	querier querier // as given in the last QuerierChanged event
	// The last queries of the querier, and of the router that would follow it.
	leaderType, runnerUpType mld.Type
	warnedOfVersion          bool

	histories    map[entry]*history
	generalQuery int // the frame of the last one
}

type querier struct {
	address netip.Addr
	query   mld.Type
	timers  mld.Timers
}

func newLink(r *replay, name string) *link {
	return &link{replay: r, name: name, router: router.New(r.clock.now, r.config, nil, &r.out), histories: map[entry]*history{}}
}

func (l *link) advance(now deadline.Time) {
	l.router.Advance(now)
	if l.router.Election().Querier() != l.querier.address {
		l.leaderType = l.runnerUpType
		l.emitQuerier(fmt.Sprintf(": %v sent no query for %v", l.querier.address, rounded(l.querier.timers.OtherQuerierTimeout())))
	}
	l.emitChanges(netip.Addr{})
	l.replay.out.Reset()
}

func (l *link) receive(now deadline.Time, packet *mld.Packet) {
	l.router.Receive(now, packet)
	l.emitChanges(packet.Source)
	if packet.Type.IsQuery() {
		l.noteQuerier(packet)
		l.noteQuery(packet)
	} else {
		l.warnOfVersion(packet)
		l.noteReport(packet, l.emitIgnored())
	}
	l.replay.out.Reset()
}

func (l *link) noteQuerier(query *mld.Packet) {
	if query.Source == l.router.Election().Querier() {
		l.leaderType = query.Type
		l.emitQuerier("")
	} else {
		l.runnerUpType = query.Type
	}
}

func (l *link) emitQuerier(cause string) {
	election := l.router.Election()
	q := querier{election.Querier(), l.leaderType, election.Timers()}
	if q == l.querier {
		return
	}
	l.querier = q
	switch timers := fmt.Sprintf("robustness %d, query interval %v", q.timers.Robustness, q.timers.QueryInterval); {
	case !q.address.IsValid():
		l.replay.emitf(QuerierChanged, l.name, "no querier%s", cause)
	case q.query == mld.QueryV1:
		l.replay.emitf(QuerierChanged, l.name, "querier %v (MLDv1; assuming %s)%s", q.address, timers, cause)
	case l.replay.config.Version == mld.V1:
		l.replay.emitf(QuerierChanged, l.name, "querier %v (MLDv2, read as MLDv1; assuming %s)%s", q.address, timers, cause)
	default:
		l.replay.emitf(QuerierChanged, l.name, "querier %v (MLDv2, %s)%s", q.address, timers, cause)
	}
}

// warnOfVersion points out, once, an MLDv2 report on a link with an MLDv1 querier.
// Like the agent, a replay never changes its version by itself.
func (l *link) warnOfVersion(report *mld.Packet) {
	if report.Type == mld.ReportV2 && l.querier.address.IsValid() && l.querier.query == mld.QueryV1 && !l.warnedOfVersion {
		l.warnedOfVersion = true
		l.replay.emitf(Notice, l.name, "%v reports in MLDv2, which the MLDv1 querier may not understand: --mld-version 1 shows its view", report.Source)
	}
}

// emitChanges emits the router's changes. If a packet caused them, from is its sender.
func (l *link) emitChanges(from netip.Addr) {
	for _, change := range l.replay.out.Changes {
		event, e := Event{Kind: Changed, Link: l.name, Change: change}, entry{change.Source, change.Group}
		switch {
		case from.IsValid():
			event.Text = "reported by " + from.String()
		case change.Op == notify.Add && change.Excluded:
			event.Text = "no listener still asks for this source"
		case change.Op == notify.Add:
			event.Text = "still wanted as the any-source join ends"
		case !change.Excluded:
			event.Text = l.explain(l.histories[e], change.Reason)
		}
		switch {
		case change.Excluded:
		case change.Op == notify.Add:
			l.histories[e] = &history{}
		default:
			delete(l.histories, e)
		}
		l.replay.emit(event)
	}
}

// emitIgnored emits an event for each record that the router ignored, and returns their groups.
func (l *link) emitIgnored() map[netip.Addr]bool {
	groups := map[netip.Addr]bool{}
	for _, ignored := range l.replay.out.Ignored {
		groups[ignored.Group] = true
		l.replay.result.Ignored++
		l.replay.emitf(Discarded, l.name, "ignored a record for %v from %v as %v (%s)",
			ignored.Group, ignored.From, ignored.Reason, ignored.Reason.Explanation())
	}
	return groups
}

func (l *link) state(now deadline.Time) Link {
	state := Link{Name: l.name, Querier: l.querier.address}
	addresses := l.router.Addresses()
	slices.SortFunc(addresses, netip.Addr.Compare)
	for _, address := range addresses {
		group, _ := l.router.Group(now, address)
		state.Groups = append(state.Groups, group)
	}
	return state
}

func rounded(d time.Duration) time.Duration { return d.Round(time.Millisecond) }
