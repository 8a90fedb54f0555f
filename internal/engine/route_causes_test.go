package engine_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/engine/enginetest"
	"github.com/mld-agent/mld-agent/internal/membership"
)

func TestWalkTakesShortStepsAndMissesNoGroupWhileTheTableGrows(t *testing.T) {
	r := enginetest.New()
	r.SetLink(enginetest.Link(1, "lan0"))
	r.Wait(time.Second)
	r.Fill(1, 4000)
	lasting, seen := r.Engine.GroupAddresses("lan0"), map[netip.Addr]bool{}
	for position, first := membership.Cursor(0), true; first || position != 0; first = false {
		var groups []netip.Addr
		if groups, position = r.Engine.WalkGroupsWithoutRoute("lan0", position); len(groups) > membership.SliceSize+100 {
			t.Errorf("one step has %d groups", len(groups))
		}
		for _, group := range groups {
			seen[group] = true
		}
		if first {
			r.Fill(1, 10000)
		}
	}
	equal(t, len(lasting), 4000)
	for _, group := range lasting {
		if !seen[group] {
			t.Fatalf("the walk missed %v", group)
		}
	}
}
