package port

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

const (
	descriptorsPerPort = 2
	// reservedDescriptors are kept from the ports, for the API's clients, reloads and the agent's own sockets.
	reservedDescriptors = 64
)

// checkRoom returns an error if one more port would eat into the reserve. It reads
// the limit each time, since prlimit can raise it while the agent runs.
func (s *Set) checkRoom() error {
	limit := descriptorLimit()
	if needed := uint64(s.unclosed.Load()+1) * descriptorsPerPort; needed > limit-min(reservedDescriptors, limit/2) {
		return outOfDescriptors(limit)
	}
	return nil
}

func descriptorLimit() uint64 {
	limit := unix.Rlimit{Cur: unix.RLIM_INFINITY}
	_ = unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) // if that is forbidden, the kernel's refusal will tell
	return limit.Cur
}

// explainShortage adds the cure to the kernel's own refusal, which comes if clients hold more than the reserve.
func explainShortage(err error) error {
	if errors.Is(err, unix.EMFILE) {
		return outOfDescriptors(descriptorLimit())
	}
	return err
}

func outOfDescriptors(limit uint64) error {
	return fmt.Errorf("the limit of %d open files leaves no room for it: raise LimitNOFILE or ulimit -n to %d for each interface, plus %d",
		limit, descriptorsPerPort, reservedDescriptors)
}
