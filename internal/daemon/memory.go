package daemon

import (
	"os"
	"runtime/debug"
)

// restOfHeap is room for what the budget for state does not cover: forwarding
// entries, the subscribers' log and buffers, and some garbage.
const restOfHeap = 208 << 20

// limitHeap has the garbage collector work harder, rather than let the heap grow to
// twice a full budget. The operator's own GOMEMLIMIT comes first.
func limitHeap(stateLimit int) {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(int64(stateLimit) + int64(stateLimit)/4 + restOfHeap)
	}
}
