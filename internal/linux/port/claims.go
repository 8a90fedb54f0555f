package port

import "golang.org/x/sys/unix"

// claims tells the agents of a network namespace about each other. Each holds a shared lock
// on the namespace's own file, on one byte for each of its interfaces. That takes a single
// descriptor, reaches across containers, and ends with the process. It only serves a
// warning, so an agent without /proc does without it.
type claims struct{ fd int }

func openClaims() claims {
	fd, err := unix.Open("/proc/thread-self/ns/net", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return claims{-1}
	}
	return claims{fd}
}

func (c claims) add(ifindex int)    { _, _ = c.lock(unix.F_OFD_SETLK, unix.F_RDLCK, ifindex) }
func (c claims) remove(ifindex int) { _, _ = c.lock(unix.F_OFD_SETLK, unix.F_UNLCK, ifindex) }

func (c claims) lock(command int, kind int16, ifindex int) (found int16, err error) {
	lock := unix.Flock_t{Type: kind, Start: int64(ifindex), Len: 1}
	err = unix.FcntlFlock(uintptr(c.fd), command, &lock)
	return lock.Type, err
}

// IsShared reports whether another agent on this machine has a port on the interface.
func (s *Set) IsShared(ifindex int) bool {
	found, err := s.claims.lock(unix.F_OFD_GETLK, unix.F_WRLCK, ifindex)
	return err == nil && found != unix.F_UNLCK
}
