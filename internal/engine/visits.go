package engine

import (
	"context"
	"maps"
	"slices"

	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/engine/hub"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// The methods here are called off the loop. They match and sort there, and visit the loop for a little at a time.

// interfacesPerVisit is small because reading one takes a system call.
const interfacesPerVisit = 128

// SelectNames returns the names of the selected interfaces, sorted.
func (e *Engine) SelectNames(ctx context.Context, loop hub.Loop, interfaces selector.Interfaces) ([]string, error) {
	var names []string
	if err := loop.Do(ctx, func(deadline.Time) {
		names = slices.AppendSeq(make([]string, 0, len(e.byName)), maps.Keys(e.byName))
	}); err != nil {
		return nil, err
	}
	names = slices.DeleteFunc(names, func(name string) bool { return !interfaces.Selects(name) })
	slices.Sort(names)
	return names, nil
}

// ReadInterfaces describes the named interfaces, less those that have gone.
func (e *Engine) ReadInterfaces(ctx context.Context, loop hub.Loop, names []string) ([]Interface, error) {
	views := make([]Interface, 0, len(names))
	if err := e.visit(ctx, loop, names, func(now deadline.Time, i *iface) { views = e.appendView(views, now, i) }); err != nil {
		return nil, err
	}
	return views, nil
}

// ClearCounters zeroes the packet counters of the named interfaces.
func (e *Engine) ClearCounters(ctx context.Context, loop hub.Loop, names []string) error {
	return e.visit(ctx, loop, names, func(_ deadline.Time, i *iface) {
		e.collectKernelDrops(i)
		i.counters = Counters{}
	})
}

func (e *Engine) visit(ctx context.Context, loop hub.Loop, names []string, f func(deadline.Time, *iface)) error {
	for chunk := range slices.Chunk(names, interfacesPerVisit) {
		if err := loop.Do(ctx, func(now deadline.Time) {
			for _, name := range chunk {
				if i := e.byName[name]; i != nil {
					f(now, i)
				}
			}
		}); err != nil {
			return err
		}
	}
	return nil
}
