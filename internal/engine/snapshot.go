package engine

import (
	"github.com/mld-agent/mld-agent/internal/engine/hub"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// frozenEntries is a copy-on-write snapshot of one interface. It is filled when
// a subscriber reads it or the interface is about to change, whichever is first.
// So a snapshot is atomic, yet a million entries are never copied in one go.
type frozenEntries struct {
	pending *iface // nil once filled
	entries []notify.Change
}

// Snapshot describes the selected interfaces as they are now.
func (e *Engine) Snapshot(interfaces selector.Interfaces) []hub.Part {
	selected := e.selected(interfaces)
	parts := make([]hub.Part, len(selected))
	for n, i := range selected {
		if i.snapshot == nil {
			i.snapshot = &frozenEntries{pending: i}
		}
		parts[n] = hub.Part{Status: i.published, Entries: i.snapshot.read}
	}
	return parts
}

func (f *frozenEntries) read() []notify.Change {
	if f.pending != nil {
		f.pending.settleSnapshot()
	}
	return f.entries
}

// settleSnapshot must precede every change to the interface's groups.
func (i *iface) settleSnapshot() {
	if i.snapshot == nil {
		return
	}
	if i.router != nil {
		i.snapshot.entries = i.router.Entries()
	}
	i.snapshot.pending, i.snapshot = nil, nil
}
