package engine

import (
	"slices"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/discard"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

// HistorySize is how many events the history holds.
const HistorySize = 2048

// EventKind says what an Event is about.
type EventKind uint8

// The kinds of event.
const (
	EntryChanged   EventKind = iota // a join or a leave
	Refused                         // a record or packet was not applied
	QuerierChanged                  // Host is the new querier, if there is one
	StateChanged                    // the interface went up, down or away
)

// Event is one line of the history.
type Event struct {
	At        deadline.Time
	Interface string
	// Change holds the Host of every kind of event, and the Group of a refused record.
	notify.Change
	Kind    EventKind
	Refusal discard.Reason
	State   notify.State
}

// history is a ring of the latest events.
type history struct {
	events []Event
	oldest int
}

func (h *history) add(event Event) {
	if len(h.events) < HistorySize {
		h.events = append(h.events, event)
		return
	}
	h.events[h.oldest] = event
	h.oldest = (h.oldest + 1) % HistorySize
}

// addChanges leaves out link-scope groups. Every host has several, and none is forwarded.
func (h *history) addChanges(now deadline.Time, name string, changes []notify.Change) {
	for n := max(len(changes)-HistorySize, 0); n < len(changes); n++ {
		if mld.IsRoutable(changes[n].Group) {
			h.add(Event{At: now, Interface: name, Change: changes[n]})
		}
	}
}

func (h *history) addRefusal(now deadline.Time, name string, what membership.Ignored) {
	if what.Reason != discard.UnspecifiedSource { // every host sends these as it starts
		h.add(Event{At: now, Interface: name, Kind: Refused, Refusal: what.Reason, Change: notify.Change{Group: what.Group, Host: what.From.As16()}})
	}
}

func (h *history) addStatus(now deadline.Time, old, status notify.Status) {
	if status.State != old.State {
		h.add(Event{At: now, Interface: status.Name, Kind: StateChanged, State: status.State})
	}
	if status.Querier != old.Querier && (status.State == notify.Up || status.State == notify.Waiting) {
		h.add(Event{At: now, Interface: status.Name, Kind: QuerierChanged, Change: notify.Change{Host: status.Querier.As16()}})
	}
}

// History returns the latest events, oldest first.
func (e *Engine) History() []Event {
	return slices.Concat(e.history.events[e.history.oldest:], e.history.events[:e.history.oldest])
}
