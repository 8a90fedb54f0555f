package deadline

import (
	"iter"
	"slices"
)

// Position records where a value stands in a Queue. Embed it in the value; the zero
// Position is not queued. A value can be in one Queue at a time.
type Position struct {
	index int32 // in the heap, plus one
}

func (p *Position) position() *Position { return p }

// Item is a pointer to a struct that embeds Position.
type Item interface{ position() *Position }

// Queue orders values by deadline. The zero Queue is empty and ready for use.
//
// It is a binary heap with the deadlines inline. container/heap would allocate
// for every push, and follow a pointer for every comparison.
type Queue[T Item] struct {
	heap []entry[T]
}

// smallQueue is the capacity below which a queue does not give memory back.
const smallQueue = 64

type entry[T Item] struct {
	at    Time
	value T
}

// Len returns the number of queued values.
func (q *Queue[T]) Len() int { return len(q.heap) }

// Cap returns the number of values that the queue has memory for.
func (q *Queue[T]) Cap() int { return cap(q.heap) }

// Next returns the earliest deadline, or Never.
func (q *Queue[T]) Next() Time {
	if len(q.heap) == 0 {
		return Never
	}
	return q.heap[0].at
}

// Set queues value for the given time, or moves it there. Never removes it.
func (q *Queue[T]) Set(value T, at Time) {
	position := int(value.position().index)
	switch {
	case at == Never:
		q.Remove(value)
	case position == 0:
		if len(q.heap) == cap(q.heap) { // append would grow it by quarters, and leave four times its size in garbage
			q.heap = slices.Grow(q.heap, len(q.heap))
		}
		q.heap = append(q.heap, entry[T]{})
		q.settle(len(q.heap)-1, entry[T]{at, value})
	case q.heap[position-1].at != at:
		q.settle(position-1, entry[T]{at, value})
	}
}

// Lower makes sure that value comes due no later than at. A caller whose timers
// mostly move later calls it instead of Set, pays nothing for a refresh, and
// checks its real timers when the value comes due.
func (q *Queue[T]) Lower(value T, at Time) {
	if position := value.position().index; position == 0 || at < q.heap[position-1].at {
		q.Set(value, at)
	}
}

// Remove takes value out of the queue, if it is there.
func (q *Queue[T]) Remove(value T) {
	place := value.position()
	if place.index == 0 {
		return
	}
	hole, last := int(place.index)-1, len(q.heap)-1
	place.index = 0
	moved := q.heap[last]
	q.heap[last] = entry[T]{}
	q.heap = q.heap[:last]
	if hole < last {
		q.settle(hole, moved)
	}
	if room := cap(q.heap); room > smallQueue && len(q.heap) < room/4 {
		q.heap = append(make([]entry[T], 0, room/2), q.heap...)
	}
}

// PopDue removes and returns the earliest value, if it is due at now.
func (q *Queue[T]) PopDue(now Time) (value T, ok bool) {
	if len(q.heap) == 0 || q.heap[0].at > now {
		return value, false
	}
	value = q.heap[0].value
	q.Remove(value)
	return value, true
}

// settle moves the hole up or down to where e belongs, and puts e there.
func (q *Queue[T]) settle(hole int, e entry[T]) {
	for hole > 0 && e.at < q.heap[(hole-1)/2].at {
		q.put(hole, q.heap[(hole-1)/2])
		hole = (hole - 1) / 2
	}
	for child := 2*hole + 1; child < len(q.heap); child = 2*hole + 1 {
		if child+1 < len(q.heap) && q.heap[child+1].at < q.heap[child].at {
			child++
		}
		if e.at <= q.heap[child].at {
			break
		}
		q.put(hole, q.heap[child])
		hole = child
	}
	q.put(hole, e)
}

func (q *Queue[T]) put(index int, e entry[T]) {
	q.heap[index] = e
	e.value.position().index = int32(index + 1)
}

// All yields the queued values in no particular, but repeatable, order.
// The queue must not change meanwhile.
func (q *Queue[T]) All() iter.Seq[T] {
	return func(yield func(T) bool) {
		for _, e := range q.heap {
			if !yield(e.value) {
				return
			}
		}
	}
}
