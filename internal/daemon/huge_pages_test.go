package daemon

import (
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestHugePagesReturnOnceTheHeapIsLarge(t *testing.T) {
	if err := unix.Prctl(unix.PR_SET_THP_DISABLE, 1, 0, 0, 0); err != nil {
		t.Fatal(err)
	}
	offAfterCollection := func() bool {
		runtime.GC()
		off, err := unix.PrctlRetInt(unix.PR_GET_THP_DISABLE, 0, 0, 0, 0)
		if err != nil {
			t.Fatal(err)
		}
		return off != 0
	}
	runtime.GC()
	allowHugePagesOnceLarge(struct{}{})
	for range 3 {
		if !offAfterCollection() {
			t.Fatal("a small heap has huge pages")
		}
	}
	table := make([]byte, largeHeap)
	for end := time.Now().Add(time.Minute); offAfterCollection(); time.Sleep(time.Millisecond) {
		if time.Now().After(end) {
			t.Fatal("a large heap has none")
		}
	}
	runtime.KeepAlive(table)
}
