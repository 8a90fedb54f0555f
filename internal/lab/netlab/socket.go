package netlab

import (
	"os"

	"golang.org/x/sys/unix"
)

const (
	maxPacket     = 1 << 16
	receiveBuffer = 8 << 20
)

// socket opens a non-blocking socket in the namespace, with a receive buffer that rides out bursts.
func (ns *Namespace) socket(domain, kind int, setUp func(fd int) error) (file *os.File, err error) {
	err = ns.Do(func() error {
		fd, err := unix.Socket(domain, kind|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return os.NewSyscallError("socket", err)
		}
		// Only the machine's root may pass rmem_max; others get as much as that allows.
		if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, receiveBuffer) != nil {
			err = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, receiveBuffer)
		}
		if err == nil {
			err = setUp(fd)
		}
		if err != nil {
			_ = unix.Close(fd)
			return err
		}
		file = os.NewFile(uintptr(fd), "socket")
		return nil
	})
	return file, err
}
