package metrics

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/mld-agent/mld-agent/internal/cause"
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/engine"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mroute"
)

// streamsPerTurn is how many streams a scrape judges before it lets the loop do other work.
const streamsPerTurn = 256

// streamCauses are those that the agent knows without watching packets. Each always has a series.
var streamCauses = []cause.Code{
	cause.None, cause.InterfaceDown, cause.NoListener, cause.SourceExcluded, cause.Policy, cause.Scope,
	cause.NotQuerier, cause.NoUpstream, cause.NotArriving, cause.WrongInterface, cause.NoRoute,
}

type streamCounts [cause.Count]int

// countStreams counts each route under its cause, and each joined group without a route as not arriving.
func (a Agent) countStreams(interfaces []engine.Interface) (*streamCounts, error) {
	var (
		counts streamCounts
		cursor *mroute.Cursor
	)
	for more := true; more; {
		if err := a.onLoop(func(deadline.Time) {
			if cursor == nil {
				cursor = a.Engine.Routes().Cursor()
			}
			for range streamsPerTurn {
				if more = cursor.Next(); !more {
					return
				}
				counts[a.Engine.RouteCause(cursor.Key())]++
			}
		}); err != nil {
			return nil, err
		}
	}
	absent := map[netip.Addr]bool{}
	for n := range interfaces {
		for position, more := membership.Cursor(0), interfaces[n].Groups > 0; more; more = position != 0 {
			var groups []netip.Addr
			if err := a.onLoop(func(deadline.Time) {
				groups, position = a.Engine.WalkGroupsWithoutRoute(interfaces[n].Name, position)
			}); err != nil {
				return nil, err
			}
			for _, group := range groups {
				absent[group] = true
			}
		}
	}
	counts[cause.NotArriving] += len(absent)
	return &counts, nil
}

func (a Agent) collectStreams(out scrape, interfaces []engine.Interface) error {
	counts, err := a.countStreams(interfaces)
	if err != nil {
		return err
	}
	for code := range cause.Count {
		if counts[code] > 0 || slices.Contains(streamCauses, code) {
			Put(out, streamsByCause, counts[code], causeLabel(code))
		}
	}
	return nil
}

func causeLabel(code cause.Code) string { return cmp.Or(code.String(), "none") }
