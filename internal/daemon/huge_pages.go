package daemon

import (
	"bytes"
	"os"
	"os/signal"
	"runtime"
	"runtime/metrics"
	"syscall"

	"golang.org/x/sys/unix"
)

// largeHeap is the size from which huge pages save more time than they waste memory.
const largeHeap = 16 << 20

// postponedVariable tells the program that it has turned huge pages off itself.
const postponedVariable = "MLD_HUGE_PAGES_POSTPONED"

// PostponeHugePages turns off transparent huge pages until the heap is large. With them, a
// small agent holds 2 MiB wherever it has touched one byte. The runtime has touched several such
// places before main, so the program executes itself afresh: call this before anything else.
func PostponeHugePages() {
	if _, postponed := os.LookupEnv(postponedVariable); postponed {
		allowHugePagesOnceLarge(struct{}{})
		return
	}
	program, err := os.Executable()
	if err != nil || !getsHugePages() || unix.Prctl(unix.PR_SET_THP_DISABLE, 1, 0, 0, 0) != nil {
		return
	}
	signal.Ignore(syscall.SIGHUP) // the configuration is yet to be read
	_ = syscall.Exec(program, os.Args, append(os.Environ(), postponedVariable+"=1"))
	allowHugePagesOnceLarge(struct{}{}) // the failure only costs some memory
}

func getsHugePages() bool {
	setting, _ := os.ReadFile("/sys/kernel/mm/transparent_hugepage/enabled") // a kernel without them has no such file
	off, err := unix.PrctlRetInt(unix.PR_GET_THP_DISABLE, 0, 0, 0, 0)
	return bytes.Contains(setting, []byte("[always]")) && err == nil && off == 0
}

// allowHugePagesOnceLarge looks at the heap after each garbage collection, which needs no timer.
func allowHugePagesOnceLarge(struct{}) {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	if metrics.Read(live); live[0].Value.Uint64() >= largeHeap {
		_ = unix.Prctl(unix.PR_SET_THP_DISABLE, 0, 0, 0, 0) // it has worked before
		return
	}
	runtime.AddCleanup(new(*byte), allowHugePagesOnceLarge, struct{}{})
}
