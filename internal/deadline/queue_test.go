package deadline

import (
	"math/rand/v2"
	"slices"
	"testing"
)

type timer struct {
	Position
	at Time // the model: Never unless queued
}

func TestQueueAgainstModel(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var queue Queue[*timer]
	timers := make([]timer, 64)
	for i := range timers {
		timers[i].at = Never
	}
	for step := range 50000 {
		v, at, earliest := &timers[random.IntN(len(timers))], Time(random.IntN(100)), queue.Next()
		switch random.IntN(7) {
		case 0, 1:
			queue.Set(v, at)
			v.at = at
		case 2, 3:
			queue.Lower(v, at)
			v.at = min(v.at, at)
		case 4:
			queue.Remove(v)
			v.at = Never
		case 5:
			queue.Set(v, Never)
			v.at = Never
		default:
			popped, ok := queue.PopDue(at)
			if ok != (earliest <= at) || ok && popped.at != earliest {
				t.Fatalf("step %d: PopDue(%d) gave %v with %d earliest", step, at, popped, earliest)
			}
			if ok {
				popped.at = Never
			}
		}
		next, all := Never, slices.Collect(queue.All())
		for i := range timers {
			next = min(next, timers[i].at)
			if slices.Contains(all, &timers[i]) != (timers[i].at != Never) {
				t.Fatalf("step %d: the queue and the model disagree about timer %d", step, i)
			}
		}
		if queue.Next() != next || queue.Len() != len(all) {
			t.Fatalf("step %d: next %d, want %d; length %d, want %d", step, queue.Next(), next, queue.Len(), len(all))
		}
	}
}
