package engine

import (
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/logging"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/router"
)

// repeatAfter is how long an interface keeps quiet about a fault that it has logged.
const repeatAfter = time.Minute

// A topic is a fault that packets can repeat: a discard.Reason, or one of these.
type topic uint8

const (
	topicOtherVersion = topic(discard.Count) + iota
	topicSendFailed
	topicCount
)

// journal writes the engine's log. Every line that a packet can cause is limited.
type journal struct {
	log                                *zap.Logger
	faults, queriers, groups, mrouting *logging.Limiter
}

func newJournal(log *zap.Logger) *journal {
	return &journal{
		log:    log,
		faults: logging.NewLimiter(), queriers: logging.NewLimiter(),
		groups: logging.NewLimiter(), mrouting: logging.NewLimiter(),
	}
}

// fault returns a logger if the topic may be logged now, and otherwise nil.
func (j *journal) fault(now deadline.Time, i *iface, t topic) *zap.Logger {
	if now < i.quiet[t] {
		return nil
	}
	i.quiet[t] = now.Add(repeatAfter)
	return j.faults.Allow(j.log)
}

func (j *journal) discarded(now deadline.Time, i *iface, what router.Ignored) {
	if what.Reason == discard.UnspecifiedSource {
		return // every host sends these as it starts
	}
	log := j.fault(now, i, topic(what.Reason))
	if log == nil {
		return
	}
	fields := []zap.Field{
		zap.String("interface", i.name), zap.Stringer("from", what.From),
		zap.Stringer("reason", what.Reason), zap.String("detail", what.Reason.Explanation()),
	}
	if what.Reason.IsRecord() {
		log.Warn("ignored a record", append(fields, zap.Stringer("group", what.Group))...)
	} else {
		log.Warn("dropped a packet", fields...)
	}
}

// otherVersion is the warning of RFC 3810 §8.3.1.
func (j *journal) otherVersion(now deadline.Time, i *iface, query *mld.Packet) {
	if log := j.fault(now, i, topicOtherVersion); log != nil {
		log.Warn("a router queries with another MLD version: set all routers on the link to the lowest",
			zap.String("interface", i.name), zap.Stringer("from", query.Source),
			zap.Stringer("heard", query.Type), zap.Uint8("version", uint8(i.config.Router.Version)))
	}
}

func (j *journal) sendFailed(now deadline.Time, i *iface, err error) {
	if log := j.fault(now, i, topicSendFailed); log != nil {
		log.Warn("cannot send", zap.String("interface", i.name), zap.Error(err))
	}
}

func (j *journal) joinFailed(i *iface, err error) {
	j.log.Warn("cannot join the router groups, so a switch may hold back reports",
		zap.String("interface", i.name), zap.Error(err))
}

func (j *journal) status(old, status notify.Status) {
	name := zap.String("interface", status.Name)
	switch {
	case status.State == notify.Up && (old.State != notify.Up || old.Address != status.Address):
		j.log.Info("interface is up", name,
			zap.Stringer("address", status.Address), zap.Uint8("version", uint8(status.Version)))
	case status.State != old.State || status.Detail != old.Detail:
		j.log.Warn("interface is "+status.State.String(), name, zap.String("detail", status.Detail))
	case status.Version != old.Version:
		if log := j.queriers.Allow(j.log); log != nil {
			log.Warn("following the upstream querier's MLD version; version 1 cannot name sources",
				name, zap.Uint8("version", uint8(status.Version)))
		}
	case status.Querier != old.Querier:
		if log := j.queriers.Allow(j.log); log != nil {
			log.Info("querier changed", name,
				zap.Stringer("querier", status.Querier), zap.Bool("is_querier", status.IsQuerier))
		}
	case old.Learning && !status.Learning:
		j.log.Debug("interface has finished learning", name)
	}
}

func (j *journal) changes(i *iface, changes []notify.Change) {
	if !j.log.Core().Enabled(zapcore.DebugLevel) {
		return
	}
	for _, change := range changes {
		log := j.groups.Allow(j.log)
		if log == nil {
			continue
		}
		message, source := "entry added", "*"
		if change.Op == notify.Remove {
			message = "entry removed"
		}
		if change.Source.IsValid() {
			source = change.Source.String()
		}
		log.Debug(message, zap.String("interface", i.name), zap.Stringer("group", change.Group),
			zap.String("source", source), zap.Bool("excluded", change.Excluded))
	}
}

func (j *journal) cannotForward(i *iface) {
	j.log.Error("cannot forward on this interface", zap.String("interface", i.name), zap.Error(i.forwardingErr))
}

func (j *journal) gotSlot(i *iface) {
	j.log.Info("forwarding on this interface, now that a slot is free", zap.String("interface", i.name))
}

func (j *journal) forwardingError(err error) {
	if log := j.mrouting.Allow(j.log); log != nil {
		log.Warn("forwarding fault", zap.Error(err))
	}
}
