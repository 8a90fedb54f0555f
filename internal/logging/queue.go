package logging

import (
	"bytes"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// queueSize is how many bytes may wait for the log's reader.
	queueSize = 1 << 20
	// syncTimeout keeps a reader that has stalled from holding up an exit.
	syncTimeout = 2 * time.Second
)

var dropped atomic.Uint64

// Dropped returns how many lines this process has lost to a full queue or a failed write.
func Dropped() uint64 { return dropped.Load() }

// queue is an output that never blocks its writers. It runs a goroutine only while lines wait.
type queue struct {
	out io.Writer
	// logDropped writes a line that says how many were dropped. It bypasses the queue.
	logDropped func(lines int)

	mu      sync.Mutex
	entries []entry
	size    int           // of the lines not yet written
	drained chan struct{} // nil while nothing waits
}

// An entry is a line, and how many were dropped right after it.
type entry struct {
	line []byte
	gap  int
}

// Write queues or drops one whole line.
func (q *queue) Write(line []byte) (int, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.size+len(line) <= queueSize {
		q.entries = append(q.entries, entry{line: bytes.Clone(line)})
		q.size += len(line)
	} else {
		if len(q.entries) == 0 {
			q.entries = append(q.entries, entry{})
		}
		q.entries[len(q.entries)-1].gap++
		dropped.Add(1)
	}
	if q.drained == nil {
		q.drained = make(chan struct{})
		go q.drain()
	}
	return len(line), nil
}

func (q *queue) drain() {
	for e, ok := q.next(0); ok; e, ok = q.next(len(e.line)) {
		if len(e.line) > 0 {
			if _, err := q.out.Write(e.line); err != nil {
				dropped.Add(1)
			}
		}
		if e.gap > 0 {
			q.logDropped(e.gap)
		}
	}
}

// next frees the room of the line just written, and takes the next if there is one.
func (q *queue) next(written int) (entry, bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.size -= written
	if len(q.entries) == 0 {
		close(q.drained)
		q.entries, q.drained = nil, nil
		return entry{}, false
	}
	e := q.entries[0]
	q.entries[0] = entry{}
	q.entries = q.entries[1:]
	return e, true
}

// Sync waits, for a bounded time, until the queue is empty.
func (q *queue) Sync() error {
	q.mu.Lock()
	drained := q.drained
	q.mu.Unlock()
	if drained == nil {
		return nil
	}
	select {
	case <-drained:
		return nil
	case <-time.After(syncTimeout):
		return errors.New("the log's reader has stalled")
	}
}
