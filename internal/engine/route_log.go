package engine

import (
	"go.uber.org/zap"

	"github.com/mld-agent/mld-agent/internal/cause"
	"github.com/mld-agent/mld-agent/internal/logging"
	"github.com/mld-agent/mld-agent/internal/mroute"
)

// maxNoticed bounds routeLog.noticed, since interfaces come and go.
const maxNoticed = 1024

// routeLog logs each cause that keeps a wanted stream dark, once in the life of its route.
type routeLog struct {
	engine  *Engine
	limiter *logging.Limiter
	crowded *logging.Limiter
	noticed map[int]bool // the downstreams whose streams have been said to go up
}

func newRouteLog(e *Engine) *routeLog {
	return &routeLog{engine: e, limiter: logging.NewLimiter(), crowded: logging.NewLimiter(), noticed: map[int]bool{}}
}

// review keeps a bit in told for each cause code.
func (l *routeLog) review(state mroute.State, told mroute.Told) mroute.Told {
	e := l.engine
	if found := e.inputObstacle(&state); found.cause != cause.None {
		if e.isWanted(&state) {
			told = l.warn(&state, found, told)
		}
		return told
	}
	for found := range e.outputObstacles(&state) {
		if found.at.asksFor(state.Key) {
			told = l.warn(&state, found, told)
		}
	}
	// A stream is decided before it is known to arrive where it is expected.
	if upstream := e.upstreamOf(&state); upstream != nil && state.Arrival == state.Incoming && !l.noticed[state.Incoming] {
		l.notice(&state, upstream)
	}
	return told
}

func (l *routeLog) warn(state *mroute.State, found obstacle, told mroute.Told) mroute.Told {
	bit := mroute.Told(1) << found.cause
	if told&bit != 0 {
		return told
	}
	log := l.limiter.Allow(l.engine.log.zap)
	if log == nil {
		return told
	}
	problem := l.engine.describe(state, found)
	log.Warn("a wanted stream is not forwarded", zap.Stringer("source", state.Source), zap.Stringer("group", state.Group),
		zap.Stringer("cause", problem.Cause), zap.String("detail", problem.Detail), zap.String("cure", problem.Cure))
	return told | bit
}

// notice is given once for each downstream, as hosts there send short streams all day.
func (l *routeLog) notice(state *mroute.State, upstream *iface) {
	log := l.limiter.Allow(l.engine.log.zap)
	if log == nil {
		return
	}
	if len(l.noticed) == maxNoticed {
		clear(l.noticed)
	}
	l.noticed[state.Incoming] = true
	problem := l.engine.goesUpstream(state, upstream)
	log.Info("a downstream's stream leaves on the upstream", zap.Stringer("source", state.Source), zap.Stringer("group", state.Group),
		zap.String("detail", problem.Detail), zap.String("cure", problem.Cure))
}

func (l *routeLog) crowding(c mroute.Crowding) {
	if log := l.crowded.Allow(l.engine.log.zap); log != nil {
		log.Warn("the forwarding table is full, so a stream of its heaviest user gives way",
			zap.String("interface", l.engine.linkName(c.Incoming)), zap.Stringer("source", c.Source), zap.Stringer("group", c.Group),
			zap.Int("routes_from_interface", c.OnLink), zap.Int("routes_from_source", c.OfSource), zap.Int("routes_to_group", c.OfGroup),
			zap.String("cure", "stop that sender, or raise forwarding.max-routes"))
	}
}
