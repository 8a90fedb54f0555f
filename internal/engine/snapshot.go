package engine

import (
	"github.com/mld-agent/mld-agent/internal/engine/hub"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// Snapshot describes the selected interfaces as they are now.
func (e *Engine) Snapshot(interfaces selector.Interfaces) []hub.Part {
	selected := e.selected(interfaces)
	parts := make([]hub.Part, len(selected))
	for n, i := range selected {
		parts[n] = hub.Part{Status: i.published, Entries: func() []notify.Change { return nil }}
		if i.router != nil {
			parts[n].Entries = i.router.Snapshot()
		}
	}
	return parts
}
