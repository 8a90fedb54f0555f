package engine

import (
	"net/netip"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/mld-agent/mld-agent/internal/cause"
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/logging"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

// repeatAfter is how long an interface keeps quiet about a fault that it has logged.
const repeatAfter = time.Minute

// A topic is a fault that packets can repeat: a discard.Reason or, after those, a trouble.
type topic uint8

const topicCount = topic(discard.Count) + topic(troubleCount)

// logger writes the engine's log. Every line that a packet can cause is limited.
type logger struct {
	zap                                *zap.Logger
	faults, queriers, groups, mrouting *logging.Limiter
}

func newLogger(log *zap.Logger) *logger {
	return &logger{
		zap:    log,
		faults: logging.NewLimiter(), queriers: logging.NewLimiter(),
		groups: logging.NewLimiter(), mrouting: logging.NewLimiter(),
	}
}

// fault returns a logger if the topic may be logged now, and otherwise nil.
func (l *logger) fault(now deadline.Time, i *iface, t topic) *zap.Logger {
	if now < i.quietUntil[t] {
		return nil
	}
	i.quietUntil[t] = now.Add(repeatAfter)
	return l.faults.Allow(l.zap)
}

func (l *logger) discarded(now deadline.Time, i *iface, what membership.Ignored) {
	if what.Reason == discard.UnspecifiedSource {
		return // every host sends these as it starts
	}
	log := l.fault(now, i, topic(what.Reason))
	if log == nil {
		return
	}
	fields := []zap.Field{
		zap.String("interface", i.name), zap.Stringer("from", what.From),
		zap.Stringer("reason", what.Reason), zap.String("detail", what.Reason.Explanation()),
	}
	if what.Reason == discard.AnySourceInSSMRange && i.troubles.has(olderQuerier) { // the host is not to blame
		fields = append(fields[:len(fields)-1], problemFields(i.describe(olderQuerier))...)
	}
	if isShortage(what.Reason) && i.router != nil && i.router.Table().Heaviest().Address.IsValid() {
		heaviest := i.router.Table().Heaviest()
		fields = append(fields, zap.Stringer("heaviest_host", heaviest.Address), zap.Int("its_groups", heaviest.Groups))
	}
	switch {
	case what.Reason == discard.Displaced && !mld.IsRoutable(what.Group) && i.router != nil && i.router.Table().Heaviest().Address != what.From:
		log.Warn("a link-scope group gave way to a routable one", append(fields, zap.Stringer("group", what.Group))...)
	case what.Reason == discard.Displaced:
		if fields[1] = zap.Skip(); what.From.IsValid() {
			fields[1] = zap.Stringer("host", what.From)
		}
		log.Warn("a heavy user gave way", append(fields, zap.Stringer("group", what.Group))...)
	case what.Reason.IsRecord():
		log.Warn("ignored a record", append(fields, zap.Stringer("group", what.Group))...)
	default:
		log.Warn("dropped a packet", fields...)
	}
}

// isShortage reports whether a reason may be another host's fault.
func isShortage(reason discard.Reason) bool {
	return reason == discard.GroupLimit || reason == discard.MemoryLimit || reason == discard.Displaced
}

func (l *logger) paused(late time.Duration) {
	if log := l.faults.Allow(l.zap); log != nil {
		log.Warn("the agent has not run for a while, so it reads and asks before it prunes", zap.Duration("late", late.Round(time.Millisecond)))
	}
}

func (l *logger) leavesLost(name string, err error) {
	l.zap.Warn("cannot send the last leaves, so the network keeps those groups until they time out", zap.String("interface", name), zap.Error(err))
}

func (l *logger) lostJoin(loss LostJoin) {
	if log := l.faults.Allow(l.zap); log != nil {
		log.Warn("the reload ends or narrows a client's join", zap.String("interface", loss.Interface), zap.Stringer("group", loss.Group), zap.Error(loss.Cause))
	}
}

func (l *logger) problem(now deadline.Time, i *iface, t trouble) {
	if log := l.fault(now, i, topic(discard.Count)+topic(t)); log != nil {
		log.With(zap.String("interface", i.name)).Warn(headlines[t], problemFields(i.describe(t))...)
	}
}

func problemFields(problem cause.Problem) (fields []zap.Field) {
	for _, field := range []zap.Field{
		zap.String("cause", problem.Cause.String()), zap.String("detail", problem.Detail), zap.String("cure", problem.Cure),
	} {
		if field.String != "" {
			fields = append(fields, field)
		}
	}
	return fields
}

func (l *logger) leftSharedAddress(i *iface, address netip.Addr) {
	l.zap.Warn("another router queries from our address, so this one goes on to its next",
		zap.String("interface", i.name), zap.Stringer("address", address))
}

func (l *logger) upstreamWorks(i *iface) {
	l.zap.Info("the upstream carries its streams again", zap.String("interface", i.name))
}

func (l *logger) joinFailed(i *iface, err error) {
	l.zap.Warn("cannot join the router groups, so a switch may hold back reports",
		zap.String("interface", i.name), zap.Error(err))
}

func (l *logger) status(old, status notify.Status) {
	name := zap.String("interface", status.Name)
	switch {
	case status.State == notify.Up && (old.State != notify.Up || old.Address != status.Address):
		l.zap.Info("interface is up", name,
			zap.Stringer("address", status.Address), zap.Uint8("version", uint8(status.Version)))
	case status.State != old.State || status.Detail != old.Detail:
		l.zap.Warn("interface is "+status.State.String(), name, zap.String("detail", status.Detail))
	case status.Querier != old.Querier:
		if log := l.queriers.Allow(l.zap); log != nil {
			log.Info("querier changed", name,
				zap.Stringer("querier", status.Querier), zap.Bool("is_querier", status.IsQuerier))
		}
	case old.Learning && !status.Learning:
		l.zap.Debug("interface has finished learning", name)
	}
}

func (l *logger) changes(i *iface, changes []notify.Change) {
	if !l.zap.Core().Enabled(zapcore.DebugLevel) {
		return
	}
	for _, change := range changes {
		log := l.groups.Allow(l.zap)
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
		fields := []zap.Field{
			zap.String("interface", i.name), zap.Stringer("group", change.Group), zap.String("source", source),
			zap.Bool("excluded", change.Excluded), zap.String("reason", change.Why()),
		}
		if host := change.Host.Addr(); host.IsValid() {
			fields = append(fields, zap.Stringer("host", host))
		}
		log.Debug(message, fields...)
	}
}

func (l *logger) cannotForward(i *iface) {
	l.zap.Error("cannot forward on this interface", zap.String("interface", i.name), zap.Error(i.forwardingErr))
}

func (l *logger) gotSlot(i *iface) {
	l.zap.Info("forwarding on this interface, now that a slot is free", zap.String("interface", i.name))
}

func (l *logger) forwardingError(err error) {
	if log := l.mrouting.Allow(l.zap); log != nil {
		log.Warn("forwarding fault", zap.Error(err))
	}
}
