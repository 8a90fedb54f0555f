package frr

import (
	"time"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/integrations/frr/pim6d"
)

// pim6d hears of a lost link through zebra, so later than the agent, and aborts if it is edited
// in between. These are how long it is given, if the link is back and if it is not.
const (
	flapGrace = 500 * time.Millisecond
	lossGrace = 2 * time.Second
)

// demand is what is wanted on one interface.
type demand struct {
	status   client.InterfaceStatus
	followed bool // The agent has the interface.
	lostAt   time.Time
	wanted   map[pim6d.Channel]Demand
	inherits bool

	// changed holds each channel once, and only while it differs from what the method last saw.
	changed []pim6d.Channel
	before  map[pim6d.Channel]Demand
}

func newDemand() *demand {
	return &demand{wanted: map[pim6d.Channel]Demand{}, before: map[pim6d.Channel]Demand{}}
}

func (d *demand) set(c pim6d.Channel, to Demand) {
	if _, noted := d.before[c]; !noted {
		d.before[c] = d.wanted[c]
		d.changed = append(d.changed, c)
	}
	if to == Unwanted {
		delete(d.wanted, c)
	} else {
		d.wanted[c] = to
	}
	d.inherits = d.inherits || to == Inherited
}

// coalesce drops the changes that were undone.
func (d *demand) coalesce() {
	kept := d.changed[:0]
	for _, c := range d.changed {
		if d.before[c] == d.wanted[c] {
			delete(d.before, c)
		} else {
			kept = append(kept, c)
		}
	}
	d.changed = kept
}

func (d *demand) takeChanges() []pim6d.Channel {
	changed := d.changed
	if len(changed) > 0 {
		d.changed, d.before = nil, map[pim6d.Channel]Demand{}
	}
	return changed
}

// drop withdraws every channel whose demand is no more than upTo.
func (d *demand) drop(upTo Demand) {
	for c, level := range d.wanted {
		if level <= upTo {
			d.set(c, Unwanted)
		}
	}
	d.inherits = false
}

func (d *demand) setStatus(now time.Time, status client.InterfaceStatus) {
	wasUsable := d.usable()
	d.status, d.followed = status, status.State != client.StateRemoved
	if wasUsable && !d.usable() {
		d.lostAt = now
	}
}

func (d *demand) usable() bool {
	return d.followed && (d.status.State == client.StateUp || d.status.State == client.StateWaiting)
}

func (d *demand) unsteady(now time.Time) bool {
	if d.usable() {
		return now.Before(d.lostAt.Add(flapGrace))
	}
	return now.Before(d.lostAt.Add(lossGrace))
}
